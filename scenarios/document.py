"""A YAML file as plain text values, with the line of each.

Every scalar stays text until the schema says what it is, so a router may be called `NO` or `010`.
"""

import contextlib
import re
from collections.abc import Iterator
from typing import Any, TypeVar

from pydantic import TypeAdapter, ValidationError
from ruamel.yaml.nodes import MappingNode, SequenceNode

from qroute.model.parsing.text import MAX_DEPTH
from qroute.model.parsing.trees import parse_yaml
from qroute.support.errors import InputError

MAX_ALIASED_VALUES = 100_000

T = TypeVar("T")
Place = tuple[str | int, ...]


class Document:
    """`value` is the file as dicts, lists and text. Errors name the line and the key."""

    def __init__(self, text: str) -> None:
        self._lines: dict[Place, int] = {}
        self._seen: set[int] = set()
        self._aliased = 0
        root = parse_yaml(text)
        self.value = None if root is None else self._convert(root, ())

    def locate(self, place: Place) -> str:
        """Such as `line 7: flows[2].rate`."""
        known = next(
            place[:n] for n in range(len(place), -1, -1) if place[:n] in self._lines or not n
        )
        field = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in place).lstrip(".")
        return f"line {self._lines.get(known, 1)}" + f": {field}" * bool(field)

    @contextlib.contextmanager
    def at(self, *place: str | int) -> Iterator[None]:
        """Put this place in the file before the cause of any `InputError` raised within."""
        try:
            yield
        except InputError as error:
            raise error.at(self.locate(place)) from None

    def read(self, kind: type[T], version: int, what: str, needed: str) -> T:
        """The whole file, of any version up to this one. It may leave its version out."""
        if not isinstance(self.value, dict):
            raise InputError(f"line 1: {what} is a mapping with at least the key {needed}")
        with self.at("version"):
            known = [str(number) for number in range(1, version + 1)]
            if str(given := self.value.get("version") or 1) not in known:
                raise InputError(f"this qroute reads version {' or '.join(known)}, not {given}")
        return self.validate(kind, self.value)

    def validate(self, kind: type[T], value: Any, place: Place = ()) -> T:
        """`value` as a `kind`, where `place` is its own in the file."""
        try:
            return TypeAdapter(kind).validate_python(value)
        except ValidationError as failure:
            first = failure.errors()[0]
            cause = first.get("ctx", {}).get("error")
            place = (*place, *first["loc"], *getattr(cause, "place", ()))
            message = str(cause or re.sub(r" or instance of \w+", "", first["msg"]).lower())
            message = "it is required" if first["type"] == "missing" else message
            raise InputError(message).at(self.locate(place)) from None

    def _convert(self, node: Any, place: Place) -> Any:
        self._lines.setdefault(place, node.start_mark.line + 1)
        self._aliased += id(node) in self._seen
        self._seen.add(id(node))
        if self._aliased > MAX_ALIASED_VALUES or len(place) > MAX_DEPTH:
            raise InputError(
                f"line {node.start_mark.line + 1}: aliases expand too far; the limits are "
                f"{MAX_ALIASED_VALUES:,} values and {MAX_DEPTH} levels"
            )
        if isinstance(node, SequenceNode):
            return [self._convert(item, (*place, i)) for i, item in enumerate(node.value)]
        if isinstance(node, MappingNode):
            return self._mapping(node, place)
        return None if node.value == "" and not node.style else node.value

    def _mapping(self, node: MappingNode, place: Place) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key, value in node.value:
            line = key.start_mark.line + 1
            if not isinstance(key.value, str):
                raise InputError(f"line {line}: a key must be plain text")
            if node.flow_style and value.value == "" and key.value[:1].isdigit():
                raise InputError(f"line {line}: a comma ends a value; write a decimal point")
            if key.value in own:
                raise InputError(f"line {line}: the key {key.value!r} is there twice")
            self._lines[*place, key.value] = line
            own[key.value] = self._convert(value, (*place, key.value))
        bases = own.pop("<<", [])
        for base in reversed(bases if isinstance(bases, list) else [bases]):
            if not isinstance(base, dict):
                raise InputError(f"{self.locate((*place, '<<'))}: only mappings can be merged")
            merged |= base
        return merged | own
