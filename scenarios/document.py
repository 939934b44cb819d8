"""A YAML file as plain text values, with the line of each.

Every scalar stays text until the schema says what it is, so a router may be called `NO` or `010`.
"""

import contextlib
import copy
import functools
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

from pydantic import TypeAdapter, ValidationError
from ruamel.yaml.nodes import MappingNode, SequenceNode

from qroute.model.parsing.text import MAX_DEPTH
from qroute.model.parsing.trees import parse_yaml
from qroute.support.errors import InputError, at, unknown

MAX_ALIASED_VALUES = 100_000

T = TypeVar("T")
Place = tuple[str | int, ...]


class Override(NamedTuple):
    """A value in place of the file's own, at a dotted key such as `flows.call.rate`."""

    key: str
    text: str  # YAML if it starts with a bracket or a quote; empty to leave the key out
    origin: str  # how an error names it, such as `--set seed=3`


_KEYED_BY_NUMBER = {("queue_weights",)}  # elsewhere a number in a key names an item of a list
# A sweep reads one text again for each of its runs.
_parsed = functools.lru_cache(1)(parse_yaml)
_adapter: Callable[[Any], TypeAdapter] = functools.cache(TypeAdapter)


class Document:
    """`value` is the file as dicts, lists and text. Errors name the line and the key."""

    def __init__(self, text: str, overrides: Iterable[Override] = ()) -> None:
        self._lines: dict[Place, int] = {}
        self._seen: set[int] = set()
        self._aliased = 0
        self._origins: dict[Place, str] = {}  # of the values that are not the file's
        root = _parsed(text)
        self.value = None if root is None else self._convert(root, ())
        if isinstance(self.value, dict):
            for override in overrides:
                with at(override.origin):
                    self._override(override)

    def locate(self, place: Place) -> str:
        """Such as `line 7: flows[2].rate`, with any override that may be to blame."""
        known = next(
            place[:n] for n in range(len(place), -1, -1) if place[:n] in self._lines or not n
        )
        field = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in place).lstrip(".")
        for changed, origin in reversed(self._origins.items()):
            if place[: len(changed)] == changed:
                return origin if place == changed else f"{origin}: {field}"
        within = [o for changed, o in self._origins.items() if changed[: len(place)] == place]
        suspects = " ".join(dict.fromkeys(within or self._origins.values()))
        line = f"line {self._lines.get(known, 1)}" + f": {field}" * bool(field)
        return f"{line}, with {suspects}" if suspects else line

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
            return _adapter(kind).validate_python(value)
        except ValidationError as failure:
            first = failure.errors()[0]
            cause = first.get("ctx", {}).get("error")
            place = (*place, *first["loc"], *getattr(cause, "place", ()))
            message = str(cause or re.sub(r" or instance of \w+", "", first["msg"]).lower())
            message = "it is required" if first["type"] == "missing" else message
            raise InputError(message).at(self.locate(place)) from None

    def is_overridden(self, *place: str | int) -> bool:
        """Whether the value at a place is an override's, and not the file's own."""
        return place in self._origins

    def with_value(self, value: dict[str, Any]) -> "Document":
        """Other contents, whose errors name this file's lines."""
        other = copy.copy(self)
        other.value = value
        return other

    def _override(self, override: Override) -> None:
        steps = override.key.split(".")
        if not all(steps) or len(steps) > MAX_DEPTH:
            raise InputError("a key is names joined by dots, such as flows.call.rate")
        for place in _assign(self.value, (), steps, override.text):
            self._origins[place] = override.origin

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


def _assign(parent: Any, place: Place, steps: list[str], text: str) -> Iterator[Place]:
    """Set what `steps` lead to from `parent`, which lies at `place`. Yields each place set."""
    if not isinstance(parent, dict | list):
        name = ".".join(map(str, place))
        raise InputError(f"{name} is the single value {parent!r}, so it has no {steps[0]!r}")
    keys, rest = _children(parent, steps)
    for key in keys:
        if not rest:
            parent[key] = _value_of(text)
            yield (*place, key)
            continue
        if isinstance(parent, dict) and parent.get(key) is None:
            is_index = rest[0].isdecimal() and (*place, key) not in _KEYED_BY_NUMBER
            if rest[0] == "*" or is_index:
                raise InputError(f"the scenario has no {key}")
            parent[key] = {}
        yield from _assign(parent[key], (*place, key), rest, text)


def _children(parent: dict | list, steps: list[str]) -> tuple[list[Any], list[str]]:
    """The keys or indices that the first steps name, and the other steps. A name may have dots."""
    by_name: dict[str, Any]
    if isinstance(parent, dict):
        by_name = {key: key for key in parent}
    else:
        by_name = {str(i): i for i in range(len(parent))}
    if steps[0] == "*" and parent:
        return list(by_name.values()), steps[1:]
    if isinstance(parent, list):
        for i, item in enumerate(parent):
            if isinstance(item, dict) and isinstance(item.get("name"), str):
                by_name[item["name"]] = i
    for length in range(len(steps), 0, -1):
        if (name := ".".join(steps[:length])) in by_name:
            return [by_name[name]], steps[length:]
    if isinstance(parent, dict):
        return [steps[0]], steps[1:]
    if steps[0].isdecimal() or not parent:
        raise InputError(f"there is no item {steps[0]} in a list of {len(parent)}; the first is 0")
    raise unknown("item", steps[0], by_name)


def _value_of(text: str) -> Any:
    if not text.startswith(("[", "{", '"', "'")):
        return text or None
    try:
        return Document(text).value
    except InputError as error:
        raise InputError(re.sub(r"^line [0-9]+: ", "", str(error))) from None
