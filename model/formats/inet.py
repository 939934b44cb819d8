"""The Inet generator's output: `nodes links`, then lines of `id x y`, then `from to weight`."""

from qroute.model import units
from qroute.model.parsing.lines import numbered_lines
from qroute.model.parsing.topology import Builder
from qroute.support.errors import InputError, at

MARK = r"\A\s*[0-9]{1,9}[ \t]+[0-9]{1,9}[ \t]*\n\s*0[ \t]+[0-9.]+[ \t]+[0-9.]+[ \t]*\n\s*1[ \t]"


def read_inet(text: str, builder: Builder) -> None:
    """A link's weight is its cost. The plane has no scale, so it gives no delay."""
    (first, counts), *lines = numbered_lines(text)
    nodes, links = map(int, counts.split())
    if len(lines) != nodes + links:
        raise InputError(
            f"{first}: it announces {nodes} nodes and {links} links, and {len(lines)} lines follow"
        )
    for number, (place, line) in enumerate(lines):
        with at(place):
            if len(words := line.split()) != 3:
                raise InputError("a line has: id x y; or, after the nodes: from to weight")
            if number < nodes:
                builder.router(words[0], words[0], [units.number(word) for word in words[1:]])
            else:
                src, dst = map(builder.name, words[:2])
                builder.edge(src, dst, cost=units.number(words[2]))
    builder.note("coordinates on a plane without a scale, which give no delay", nodes)
