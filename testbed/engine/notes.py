"""What a running program says: its `log_msg` lines, its faults and, when traced, each step."""

import re
from collections.abc import Iterator, Sequence
from pathlib import PurePath
from typing import Any, NamedTuple

from numpy.typing import NDArray

from qroute.testbed.engine.abi import words_for


class Site(NamedTuple):
    """A place in the compiled code that can leave a note."""

    kind: str
    name: str
    source: str  # such as `basic.p4:12: hdr.ipv4.isValid()`, or empty
    widths: list[int]  # of the values in the note


class Note(NamedTuple):
    """A line for the log. A fault is where BMv2 would abort, or a limit of the engine."""

    switch: int
    time_ns: int
    text: str
    is_fault: bool = False
    is_step: bool = False


def source_of(spec: Any) -> str:
    """Where a part of the JSON stands in the P4 source, if the JSON says."""
    info = spec.get("source_info") if isinstance(spec, dict) else None
    if not isinstance(info, dict):
        return ""
    fragment = " ".join(str(info.get("source_fragment", "")).split())
    return f"{PurePath(str(info.get('filename'))).name}:{info.get('line')}: {fragment}"


def read_notes(words: NDArray, sites: Sequence[Site]) -> Iterator[tuple[Site, int, int, list[int]]]:
    """Each note's site, switch, time and values."""
    at = 0
    while at < len(words):
        number, switch, time_ns = words[at : at + 3].tolist()
        at, values = at + 3, []
        for width in sites[number].widths:
            value = words[at : at + words_for(width)].tobytes()
            values.append(int.from_bytes(value, "little", signed=True))
            at += words_for(width)
        yield sites[number], switch, time_ns, values


def log_line(text: str, values: Sequence[int]) -> str:
    """`log_msg` puts a value in place of each pair of braces."""
    left = iter(values)
    filled = re.sub(r"(?<!\\)\{[^{}]*\}", lambda braces: str(next(left, braces[0])), text)
    return re.sub(r"\\([{}])", r"\1", filled)


def fault_line(site: Site) -> str:
    """With its place in the source."""
    return f"{site.name} at {site.source}" if site.source else site.name
