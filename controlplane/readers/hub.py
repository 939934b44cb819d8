"""Networks of the topohub package, such as `topohub:topozoo/Abilene`."""

import json
import os
import re
from pathlib import Path

import topohub

from qroute.controlplane.errors import unknown
from qroute.controlplane.readers.topology import KM_PER_MS, Builder

PREFIX = "topohub:"
_ROOT = Path(topohub.__file__).parent / "data"


def catalogue() -> list[str]:
    return sorted(str(path.relative_to(_ROOT))[:-5] for path in _ROOT.rglob("*.json"))


def read_topohub(key: str, builder: Builder) -> None:
    """A link's delay is that of light in fibre over its length."""
    path = _ROOT / f"{key}.json"
    if not re.fullmatch(r"\w[\w-]*(/\w[\w.-]*)+", key[:200]) or not os.path.isfile(path):
        raise unknown("topohub network", key, catalogue())
    graph = json.loads(path.read_bytes())
    for node in graph["nodes"]:
        builder.router(node["id"], node.get("name"), node.get("pos"))
    for edge in graph["edges"]:
        ends = builder.names[edge["source"]], builder.names[edge["target"]]
        builder.link(*ends, delay_ms=round(edge["dist"] / KM_PER_MS, 3))
