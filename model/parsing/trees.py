"""GML, XML, JSON and YAML as trees, within limits, and with the places that errors name."""

import html
import json
import re
from dataclasses import dataclass, field
from typing import Any, TypeVar
from xml.parsers import expat

import numpy as np
from ruamel.yaml import YAML, YAMLError

from qroute.model.parsing.text import MAX_DEPTH, too_deep
from qroute.support import strict_json
from qroute.support.errors import InputError

T = TypeVar("T")
_GML_TOKEN = re.compile(r""""[^"]*"?|[\[\]]|#[^\n]*|[^\s\[\]"]+|\n""")
_ENTITY = re.compile(r"&(#[0-9]{1,7}|#x[0-9a-fA-F]{1,6}|\w{2,8});")
_JSON_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_SURROGATE = re.compile(r"\\u[dD][89a-fA-F]")


@dataclass(slots=True)
class Node:
    """An XML element or a GML list, with the line on which it starts."""

    tag: str
    line: int
    attributes: dict[str, str] = field(default_factory=dict)
    children: list["Node"] = field(default_factory=list)
    text: str = ""

    def all(self, *path: str) -> list["Node"]:
        """The descendants that these tags lead to, in turn."""
        found = [self]
        for tag in path:
            found = [child for node in found for child in node.children if child.tag == tag]
        return found

    def text_of(self, *path: str) -> str | None:
        """The text of the first such descendant, or None."""
        return next((node.text.strip() for node in self.all(*path)), None)

    def require(self, name: str) -> str:
        """An attribute, or else a child's text."""
        value = self.attributes.get(name, self.text_of(name))
        if value is None:
            raise InputError(f"the {self.tag} has no {name}")
        return value


def parse_gml(text: str) -> Node:
    """Lists become children, and other values attributes."""
    stack, key, line = [Node("", 1)], "", 1
    for found in _GML_TOKEN.finditer(text):
        token = found[0]
        if token == "\n" or token[0] == "#":
            line += token == "\n"
        elif token[0] == '"' and (len(token) < 2 or token[-1] != '"'):
            raise InputError(f"line {line}: a quotation mark is never closed")
        elif token == "]" and not key and len(stack) > 1:
            stack.pop()
        elif token == "]" or (not key and not (token[0].isalpha() or token[0] == "_")):
            raise InputError(
                f"line {line}: {token[:40]!r} stands where a {'value' if key else 'key'} belongs"
            )
        elif not key:
            key = token
        elif token == "[":
            if len(stack) > MAX_DEPTH:
                raise too_deep().at(f"line {line}")
            stack[-1].children.append(Node(key, line))
            stack.append(stack[-1].children[-1])
            key = ""
        else:
            stack[-1].attributes[key] = _ENTITY.sub(lambda e: html.unescape(e[0]), token.strip('"'))
            key, line = "", line + token.count("\n")
    if key or len(stack) > 1:
        raise InputError(f"line {stack[-1].line}: the file ends inside this {stack[-1].tag or key}")
    return stack[0]


def parse_xml(text: str) -> Node:
    """Tags lose their namespace. Entities are refused, since a few can expand to gigabytes."""
    parser, stack = expat.ParserCreate("utf-8"), [Node("", 1)]
    parts: list[list[str]] = [[]]

    def start(tag: str, attributes: dict[str, str]) -> None:
        if len(stack) > MAX_DEPTH:
            raise too_deep()
        stack[-1].children.append(
            Node(tag.rpartition(":")[2], parser.CurrentLineNumber, attributes)
        )
        stack.append(stack[-1].children[-1])
        parts.append([])

    def end(tag: str) -> None:
        stack.pop().text = "".join(parts.pop())

    def entity(*declaration: object) -> None:
        raise InputError("the file declares an XML entity; the limit is none")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = lambda data: parts[-1].append(data)
    parser.EntityDeclHandler = entity
    blank = text[: len(text) - len(text.lstrip())].count("\n")
    try:
        parser.Parse(text.lstrip().encode(), True)
    except expat.ExpatError as error:
        raise InputError(f"line {error.lineno + blank}: {expat.ErrorString(error.code)}") from None
    except InputError as error:
        raise error.at(f"line {parser.CurrentLineNumber + blank}") from None
    return stack[0].children[0]


def parse_json(text: str) -> Any:
    """Raises `InputError`, with the line, for JSON that is broken, too deep or repeats a key."""
    marks = np.frombuffer(_JSON_STRING.sub("", text).encode(), np.uint8) | 0x20  # [ becomes {
    steps = (marks == ord("{")).astype(np.int8) - (marks == ord("}"))
    if np.cumsum(steps[steps != 0]).max(initial=0) > MAX_DEPTH:
        raise too_deep()
    try:
        value = strict_json.loads(text)
        if _SURROGATE.search(text):
            json.dumps(value, ensure_ascii=False).encode()
    except json.JSONDecodeError as error:
        cause = error.msg[0].lower() + error.msg[1:]
        raise InputError(f"line {error.lineno}: {cause}") from None
    except ValueError as error:
        raise InputError(f"a value cannot be read: {str(error).partition(':')[0]}") from None
    return value


def parse_yaml(text: str) -> Any:
    """ruamel's nodes, in which every scalar is text and no alias is expanded; or None."""
    yaml = YAML(typ="safe", pure=True)
    yaml.max_depth = MAX_DEPTH
    try:
        return yaml.compose(text)
    except YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        cause = getattr(error, "problem", None) or str(error).partition("\n")[0]
        if "depth" in cause:
            cause = str(too_deep())
        elif "'\\t'" in cause:
            cause = "YAML does not allow a tab here; use spaces"
        raise InputError(cause).at(mark and f"line {mark.line + 1}") from None
    except (AssertionError, OverflowError, ValueError):  # ruamel does not check these two
        raise InputError("a %YAML version or a \\U escape is out of range") from None


def expect(value: Any, kind: type[T], what: str = "") -> T:
    """A JSON value that must be of this kind."""
    if not isinstance(value, kind):
        name = {"dict": "an object", "list": "a list", "str": "text"}[kind.__name__]
        raise InputError(f"it must be {name}" if value is not None else "it is missing").at(what)
    return value
