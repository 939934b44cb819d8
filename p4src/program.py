"""The compiled program: p4c's BMv2 JSON and P4Info, and the sources that they came from."""

import functools
import hashlib
import json
import re
from pathlib import Path
from typing import Any

from qroute.p4src.schema import Schema

SOURCES = Path(__file__).parent
MAIN, JSON, P4INFO, STAMP = "qroute.p4", "qroute.json", "qroute.p4info.json", "build.json"


class Program:
    def __init__(self, bmv2_json: bytes, p4info: dict[str, Any]) -> None:
        self.bmv2_json = bmv2_json
        self.p4info = p4info
        self.schema = Schema(p4info)

    @classmethod
    def load(cls, folder: Path) -> "Program":
        return cls((folder / JSON).read_bytes(), json.loads((folder / P4INFO).read_bytes()))


@functools.cache
def qroute_program() -> Program:
    return Program.load(SOURCES / "compiled")


def hash_sources(folder: Path = SOURCES) -> str:
    """Line endings do not count, and neither do the hidden files that editors leave."""
    digest = hashlib.sha256()
    for path in sorted(folder.rglob("[!.]*.p4")):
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
