"""QROUTE's compiled program, and the facts about its frames that Python needs."""

import functools
import hashlib
import itertools
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qroute.p4src.headers import Headers
from qroute.p4src.program import Program

SOURCES = Path(__file__).parent
MAIN, JSON, P4INFO, STAMP = "qroute.p4", "qroute.json", "qroute.p4info.json", "build.json"
EXAMPLES = "examples"  # the folder of the other programs

ETHERTYPE_QROUTE, ETHERTYPE_PROBE = 0x88B5, 0x88B6
PORT_BITS = 9
NEVER_REPAIRED = 0xFFFF  # a packet's first rank

_COMMENT = re.compile(r"//[^\n]*|/\*.*?\*/", re.DOTALL)
_CONSTANT = re.compile(r"\bconst\s[^;=]*?(\w+)\s*=\s*(?:\d+w)?(0[xX][\da-fA-F_]+|\d[\d_]*)\s*;")
_AFTER_HEADERS = '"header_stacks"'  # the key that follows the headers, with which p4c's JSON starts


@dataclass(frozen=True)
class Variant:
    """One build of QROUTE's program: the shipped one, or a user's copy that has been checked."""

    headers: Headers
    drop_reasons: dict[int, str] = field(hash=False)  # by index of the `drops` counter
    build: dict[str, str] = field(hash=False)  # `sources_sha256`, and the version of `p4c`
    sources: Path | None = None  # the folder of a user's qroute.p4
    own_program: Program | None = field(default=None, repr=False)
    counts_its_drops: bool = True  # by reason; and it neither copies nor rewrites a host's packet
    # By router, the `Update`s that a scenario gives for the tables and externs that it adds.
    entries: Mapping[int, Sequence[Any]] = field(default_factory=dict, hash=False, repr=False)

    @property
    def program(self) -> Program:
        """What the routers run. The shipped one is read only when it is needed."""
        return self.own_program or qroute_program()


@functools.cache
def shipped() -> Variant:
    """The program that comes with qroute. Of its JSON, which is large, only the start is read."""
    with (SOURCES / "compiled" / JSON).open() as file:
        start = "".join(itertools.takewhile(lambda line: _AFTER_HEADERS not in line, file))
    headers = Headers.of(json.loads(start.rstrip(",\n") + "}"))
    reasons = reasons_among(_constants_in(SOURCES / "include" / "constants.p4"))
    return Variant(headers, reasons, json.loads((SOURCES / "compiled" / STAMP).read_bytes()))


@functools.cache
def qroute_program() -> Program:
    """What p4c made of qroute.p4."""
    folder = SOURCES / "compiled"
    return Program((folder / JSON).read_bytes(), json.loads((folder / P4INFO).read_bytes()))


def source_files(folder: Path) -> list[Path]:
    """The P4 in a folder, without the hidden files that editors leave, or another program's."""
    files = sorted(folder.rglob("[!.]*.p4"))
    return [path for path in files if not path.is_relative_to(folder / EXAMPLES)]


def hash_sources(folder: Path = SOURCES) -> str:
    """Line endings do not count."""
    digest = hashlib.sha256()
    for path in source_files(folder):
        text = path.read_bytes().replace(b"\r\n", b"\n")
        digest.update(path.relative_to(folder).as_posix().encode() + b"\0" + text)
    return digest.hexdigest()


def is_stale(folder: Path = SOURCES) -> bool:
    """Whether the sources have been edited since p4c last compiled them."""
    stamp = json.loads((folder / "compiled" / STAMP).read_bytes())
    return stamp["sources_sha256"] != hash_sources(folder)


def read_constants(folder: Path) -> dict[str, int]:
    """Those in a folder's P4 that are plain numbers. p4c's JSON keeps no constant's name."""
    return {name: n for path in source_files(folder) for name, n in _constants_in(path).items()}


def _constants_in(path: Path) -> dict[str, int]:
    found = _CONSTANT.findall(_COMMENT.sub(" ", path.read_text("utf-8", "replace")))
    numbers = {name: digits.lower().replace("_", "") for name, digits in found}
    return {name: int(digits, 16 if "x" in digits else 10) for name, digits in numbers.items()}


def reasons_among(constants: dict[str, int]) -> dict[int, str]:
    """The meaning of each index of the `drops` counter: `DROP_NO_ROUTE` gives `no_route`."""
    drops = ((name, n) for name, n in constants.items() if name.startswith("DROP_") and n)
    return {index: name.removeprefix("DROP_").lower() for name, index in drops}


def port_bit(port: int) -> int:
    """A port's bit in a set of dead ports."""
    return 1 << (port - 1) % 63
