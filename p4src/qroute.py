"""QROUTE's compiled program, and the facts about its frames that Python needs."""

import functools
import hashlib
import json
import re
from pathlib import Path

from qroute.p4src.program import Program

SOURCES = Path(__file__).parent
MAIN, JSON, P4INFO, STAMP = "qroute.p4", "qroute.json", "qroute.p4info.json", "build.json"
EXAMPLES = "examples"  # the folder of the other programs

ETHERTYPE_QROUTE, ETHERTYPE_PROBE = 0x88B5, 0x88B6
ETHERNET_BYTES, HEADER_BYTES, STACK_BYTES = 14, 28, 12
OVERHEAD_BYTES = ETHERNET_BYTES + HEADER_BYTES + STACK_BYTES  # the most round an IP packet
FLAGS_AT = 40  # the byte of a frame that has `has_stack` and `priority`
HAS_STACK_MASK, PRIORITY_SHIFT = 0x80, 2
PORT_BITS = 9
NEVER_REPAIRED = 0xFFFF  # a packet's first rank


@functools.cache
def qroute_program() -> Program:
    """What p4c made of qroute.p4."""
    folder = SOURCES / "compiled"
    return Program((folder / JSON).read_bytes(), json.loads((folder / P4INFO).read_bytes()))


def hash_sources(folder: Path = SOURCES) -> str:
    """Line endings do not count, and neither do the hidden files that editors leave."""
    digest = hashlib.sha256()
    for path in sorted(folder.rglob("[!.]*.p4")):
        if path.is_relative_to(folder / EXAMPLES):
            continue
        text = path.read_bytes().replace(b"\r\n", b"\n")
        digest.update(path.relative_to(folder).as_posix().encode() + b"\0" + text)
    return digest.hexdigest()


def is_stale(folder: Path = SOURCES) -> bool:
    """Whether the sources have been edited since p4c last compiled them."""
    stamp = json.loads((folder / "compiled" / STAMP).read_bytes())
    return stamp["sources_sha256"] != hash_sources(folder)


@functools.cache
def drop_reasons() -> dict[int, str]:
    """The meaning of each index of the `drops` counter."""
    constants = (SOURCES / "include" / "constants.p4").read_text()
    found = re.findall(r"reason_t DROP_(\w+) *= (\d+);", constants)
    return {int(index): name.lower() for name, index in found if name != "NONE"}


def port_bit(port: int) -> int:
    """A port's bit in a set of dead ports."""
    return 1 << (port - 1) % 63
