"""Networks of the topohub package, such as `topohub:topozoo/Abilene`."""

import json
from pathlib import Path

import topohub

from qroute.controlplane.errors import unknown
from qroute.controlplane.readers.topology import KM_PER_MS, Builder

PREFIX = "topohub:"


def catalogue() -> dict[str, Path]:
    root = Path(topohub.__file__).parent / "data"
    return {
        p.relative_to(root).as_posix().removesuffix(".json"): p
        for p in sorted(root.rglob("*.json"))
    }


def read_topohub(key: str, builder: Builder) -> None:
    """A link's delay is that of light in fibre over its length."""
    known = catalogue()
    if key not in known:
        raise unknown("topohub network", key, known)
    graph = json.loads(known[key].read_bytes())
    for node in graph["nodes"]:
        builder.router(node["id"], node.get("name"), node.get("pos"))
    for edge in graph["edges"]:
        ends = builder.names[edge["source"]], builder.names[edge["target"]]
        builder.link(*ends, delay_ms=round(edge["dist"] / KM_PER_MS, 3))
