"""Networks of the topohub package, such as `topohub:topozoo/Abilene`."""

import json
import os
import re
from pathlib import Path

import topohub

from qroute.model.parsing.lines import quantity
from qroute.model.parsing.topology import KM_PER_MS, Builder
from qroute.support.errors import unknown

PREFIX = "topohub:"
_ROOT = Path(topohub.__file__).parent / "data"


def catalogue() -> list[str]:
    """The names of all its networks, such as `topozoo/Abilene`."""
    return sorted(str(path.relative_to(_ROOT))[:-5] for path in _ROOT.rglob("*.json"))


def read_topohub(key: str, builder: Builder) -> None:
    """A link's delay is that of light in fibre over its length."""
    path = _ROOT / f"{key}.json"
    if not re.fullmatch(r"\w[\w-]*(/\w[\w.-]*)+", key[:200]) or not os.path.isfile(path):
        raise unknown("topohub network", key, catalogue())
    graph = json.loads(path.read_bytes())
    for node in graph["nodes"]:
        builder.router(str(node["id"]), node.get("name", node["id"]), node.get("pos"))
    # topohub gives lengths even to those SNDlib networks whose coordinates are pixels.
    planar = key.startswith("gabriel/")
    if not planar:
        whole = not any(x % 1 or y % 1 for x, y in builder.positions.values())
        builder.decide_coordinates(not (whole and key.startswith("sndlib/")))
    for edge in graph["edges"]:
        delay_ms = round(edge["dist"] / KM_PER_MS, 3) if planar or builder.degrees else None
        builder.edge(
            builder.name(str(edge["source"])), builder.name(str(edge["target"])), delay_ms=delay_ms
        )
    rate_unit = builder.option("rate_unit") if graph["graph"].get("demands") else None
    for src, row in (graph["graph"].get("demands") or {}).items():
        for dst, value in row.items():
            builder.demand(f"{src}-{dst}", src, dst, quantity(value, rate_unit or "Mbps", "Mbps"))
    if not rate_unit:
        how = "read as Mbps (set with ,rate_unit=)"
        builder.note(f"demands without a unit, {how}", len(builder.demands))
