"""Graphviz's DOT, by the grammar at graphviz.org/doc/info/lang.html.

pydot is not used: its time doubles with each level of braces, and its errors go to the terminal.
"""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from qroute.model.formats.graphs import Item, add_graph
from qroute.model.network import MAX_LINKS
from qroute.model.parsing.text import MAX_DEPTH, too_deep
from qroute.model.parsing.topology import Builder
from qroute.support.errors import InputError

_BLANK = r"(?:\s|//[^\n]*+|#[^\n]*+|/\*(?s:.*?)\*/)*+"
_QUOTED = r'"(?:[^"\\]++|\\(?s:.))*+"'
MARK = rf"\A{_BLANK}(?i:(strict\s+)?(di)?graph)\b{_BLANK}(?:{_QUOTED}|[\w.-]*+){_BLANK}\{{"
_TOKEN = re.compile(
    rf"{_BLANK}(?:(?P<quoted>{_QUOTED})|(?P<html><(?:[^<>]++|<[^<>]*+>)*+>)"
    r"|(?P<sign>--|->|[{}\[\];,=:+])|(?P<word>-?(?:[\w.%]|[^\x00-\x7f])++)|(?P<other>.|\Z))"
)
_KEYWORDS = ("strict", "graph", "digraph", "subgraph", "node", "edge")
_DRAWING = re.compile(
    r"font\w+|arrow\w+|label\w+|(head|tail)(port|clip)|\w*color|penwidth|constraint|pos|\w*lp"
)
Attributes = dict[str, str]


class Token(NamedTuple):
    """`kind` is a sign or a keyword itself, or else `name` or `end`."""

    kind: str
    text: str
    line: int


def _tokens(text: str) -> Iterator[Token]:
    line, counted = 1, 0
    for found in _TOKEN.finditer(text):
        group = str(found.lastgroup)
        word = found[group]
        line += text.count("\n", counted, found.start(group))
        counted = found.start(group)
        if group == "other" and word:
            raise InputError(f"line {line}: {word!r} is never closed, or must be inside quotes")
        if group == "other":
            break
        if group == "sign" or word.lower() in _KEYWORDS:
            yield Token(word.lower(), word, line)
        elif group == "word":
            yield Token("name", word, line)
        else:
            yield Token("name", word[1:-1].replace("\\\n", "").replace('\\"', '"'), line)
    yield from itertools.repeat(Token("end", "", line))


class _Parser:
    """Collects nodes and edges, each with the default attributes that held where it was made."""

    def __init__(self, text: str) -> None:
        self._tokens = _tokens(text)
        self._next = next(self._tokens)
        self.nodes: dict[str, Item] = {}
        self.edges: dict[object, Item] = {}
        self._strict = self._accept("strict")
        self.directed = self._accept("digraph")
        if not self.directed:
            self._take("graph")
        self._accept("name")
        self._block({"node": {}, "edge": {}, "graph": {}}, 1)
        if self._next.kind != "end":
            raise InputError(f"line {self._next.line}: the file goes on after its one graph")

    def _accept(self, kind: str) -> bool:
        if found := self._next.kind == kind:
            self._next = next(self._tokens)
        return found

    def _take(self, kind: str) -> str:
        token = self._next
        if not self._accept(kind):
            found = "the file ends" if token.kind == "end" else f"{token.text[:40]!r} stands"
            wanted = "a name" if kind == "name" else repr(kind)
            raise InputError(f"line {token.line}: {found} where {wanted} belongs")
        return token.text

    def _name(self) -> str:
        parts = [self._take("name")]
        while self._accept("+"):
            parts.append(self._take("name"))
        return "".join(parts)

    def _attributes(self) -> Attributes:
        attributes = {}
        while self._accept("["):
            while not self._accept("]"):
                key = self._name()
                self._take("=")
                attributes[key] = self._name()
                if not self._accept(","):
                    self._accept(";")
        return attributes

    def _block(self, outer: dict[str, Attributes], depth: int) -> list[str]:
        """Returns the nodes that it names."""
        if depth > MAX_DEPTH:
            raise too_deep().at(f"line {self._next.line}")
        defaults, named = dict(outer), list[str]()
        self._take("{")
        while not self._accept("}"):
            if (kind := self._next.kind) in defaults:
                self._take(kind)
                defaults[kind] = defaults[kind] | self._attributes()
            elif not self._accept(";"):
                named += self._statement(defaults, depth)
        return list(dict.fromkeys(named))

    def _statement(self, defaults: dict[str, Attributes], depth: int) -> list[str]:
        place = f"line {self._next.line}"
        groups = [self._group(defaults, depth)]
        while self._next.kind in ("--", "->"):
            self._take("->" if self.directed else "--")
            groups.append(self._group(defaults, depth))
        attributes = self._attributes()
        if len(groups) == 1:
            for name in groups[0]:
                node = self.nodes[name]
                self.nodes[name] = node._replace(attributes={**node.attributes, **attributes})
        for tails, heads in itertools.pairwise(groups):
            if len(self.edges) + len(tails) * len(heads) > MAX_LINKS:
                raise InputError(f"{place}: too many links; the limit is {MAX_LINKS:,}")
            for ends in itertools.product(tails, heads):
                self._edge(Item(place, ends, defaults["edge"]), attributes)
        return [name for group in groups for name in group]

    def _edge(self, edge: Item, attributes: Attributes) -> None:
        """In a strict graph, a second edge between two nodes only adds attributes to the first."""
        pair = edge.ends if self.directed else frozenset(edge.ends)
        key = pair if self._strict else len(self.edges)
        first = self.edges.get(key, edge)
        self.edges[key] = first._replace(attributes={**first.attributes, **attributes})

    def _group(self, defaults: dict[str, Attributes], depth: int) -> list[str]:
        """The nodes of a subgraph or of a list. A graph's own setting, `a = b`, has none."""
        if self._accept("subgraph"):
            self._accept("name")
            return self._block(defaults, depth + 1)
        if self._next.kind == "{":
            return self._block(defaults, depth + 1)
        names: list[str] = []
        while not names or self._accept(","):
            place = f"line {self._next.line}"
            names.append(self._name())
            if self._accept("="):
                self._name()
                return names[:-1]
            while self._accept(":"):  # where on the node's shape an edge is drawn
                self._name()
            self.nodes.setdefault(names[-1], Item(place, (names[-1],), defaults["node"]))
        return names


def read_dot(text: str, builder: Builder) -> None:
    """Routers are named as the edges name them, since a label is often a whole caption."""
    graph = _Parser(text)
    nodes, edges = [], []
    for node in graph.nodes.values():
        attributes = dict(node.attributes)
        attributes.pop("name", None)
        if attributes.pop("label", r"\N") not in (r"\N", node.ends[0]):
            builder.note("nodes' labels that are not used, since routers go by their ids")
        if "pos" in attributes:
            attributes["pos"] = attributes["pos"].rstrip("!").split(",")[:2]
        nodes.append(node._replace(attributes=attributes))
    for edge in graph.edges.values():
        attributes = {k: v for k, v in edge.attributes.items() if not _DRAWING.fullmatch(k)}
        if attributes.get("label") and "label" not in (builder.options.renamed or {}):
            builder.note("edges' labels that are not used (add such as ,columns=label:delay_ms)")
        direction = attributes.pop("dir", "forward") if graph.directed else "forward"
        if direction != "back":
            edges.append(Item(edge.place, edge.ends, attributes))
        if direction in ("back", "both", "none"):
            edges.append(Item(edge.place, edge.ends[::-1], attributes))
    add_graph(nodes, edges, graph.directed, builder)
