"""Fills the report's template from stored runs."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from qroute.drawing.layout import place_routers
from qroute.model.network import Link, Network
from qroute.model.policy import BEST_EFFORT
from qroute.report.differences import differences
from qroute.report.files import save_page
from qroute.scenarios.results.recorded import statistics, thinned
from qroute.scenarios.results.run_folder import StoredRun, load_run, reading
from qroute.testbed.timekeeping import overload

REPORT = "report.html"
_MOST_RECORDED = 48  # names that get a chart
# A run folder of release 0.1.0 has none of these.
_LATER_FIGURES = {
    "drops": [],
    "conclusive": True,
    "on_time_pct": None,
    "violated_s": None,
    "admitted": True,
    "protected": None,
    "mos": None,
}


def write_report(folders: Sequence[Path], path: Path) -> None:
    """Write one page for these runs. Raises `InputError` if a folder is damaged."""
    stored, runs = list(map(load_run, folders)), []
    for folder, run in zip(folders, stored, strict=True):
        with reading(folder):
            runs.append(_view(run, folder.absolute().name))
    changed = None
    if len(stored) == 2:
        with reading(folders[1]):
            changed = differences(stored[0].scenario, stored[1].scenario)
    save_page(path, "report.html", runs=runs, differences=changed)


def _view(run: StoredRun, label: str) -> dict[str, Any]:
    result, scenario = run.result, run.scenario
    routers = scenario["routers"]
    pairs = {frozenset((k["src"], k["dst"])): None for k in scenario["links"]}
    links = [Link(*sorted(pair)) for pair in pairs]
    network = Network(links, routers, scenario["positions"], degrees=scenario["degrees"])
    flows = [
        _LATER_FIGURES | flow | {"timeline": _over_time(timeline)}
        for flow, timeline in zip(result["flows"], run.timeline["flows"], strict=False)
    ]
    policies: dict[str, dict[str, Any]] = {}
    for flow in filter(_is_judged, flows):
        tally = policies.setdefault(
            flow["policy"], {**scenario["policies"][flow["policy"]], "flows": 0, "kept": 0}
        )
        tally["flows"] += 1
        tally["kept"] += flow["compliant"]
    measured = ("scenario", "backend", "seed", "failures", "lag_ms", "lag_pct", "rejected")
    return {
        **{key: result[key] for key in measured},
        **{key: scenario[key] for key in ("planner", "duration_s", "tools", "routers")},
        "label": label,
        "programs": _programs(scenario),
        "verdict": _verdict(run),
        "warnings": result.get("warnings", []),
        "slow": result.get("slow"),
        "overload": result.get("overloaded") and overload(result["overloaded"]),
        "why": result["interrupted"] or result["untimely"],
        "flows": flows,
        "policies": policies,
        "classes": result.get("classes", []),
        "points": place_routers(network).round(4).tolist(),
        "links": [[network.index(link.src), network.index(link.dst)] for link in links],
        "load": _load(run),
        "queueing": scenario.get("queueing", "fifo"),
        "events": [
            {key: event[key] for key in ("at_s", "action", "links")} for event in scenario["events"]
        ],
        "log": result["controller_log"],
        **_recorded(run),
    }


def _recorded(run: StoredRun) -> dict[str, Any]:
    """The page holds only the points that it can show."""
    series = list(run.recorded().items())
    charts = [
        {"name": name, "count": len(points), "points": thinned(points).tolist()}
        | statistics(points)
        for name, points in series[:_MOST_RECORDED]
    ]
    return {"recorded": charts, "more_recorded": len(series) - len(charts)}


def _is_judged(flow: dict[str, Any]) -> bool:
    """Best effort has no bounds, and a TCP flow's packets are not held to its policy's."""
    return bool(flow["policy"] != BEST_EFFORT.name and flow.get("protocol") != "tcp")


def _over_time(timeline: dict[str, Any]) -> dict[str, Any]:
    """Without the percentiles, which the page does not draw."""
    return {key: values for key, values in timeline.items() if key != "delay_percentiles_ms"}


def _programs(scenario: dict[str, Any]) -> list[str]:
    """The names of the user's own programs. There are none under QROUTE."""
    routers = (scenario.get("own") or {}).get("routers", {})
    return list(dict.fromkeys(Path(router["program"]).name for router in routers.values()))


def _load(run: StoredRun) -> list[dict[str, Any]]:
    """The links that carried or dropped traffic, the busiest first, with their use over time."""
    use_pct = run.timeline.get("links", {}).get("use_pct", {})
    used = [
        link | {"use_pct": use_pct.get(str(arc), [])}
        for arc, link in enumerate(run.result.get("links", ()))
        if link["packets"] or link["dropped"]
    ]
    return sorted(used, key=lambda link: (-link["peak_pct"], -link["dropped"], -link["mean_mbps"]))


def _verdict(run: StoredRun) -> str:
    result = run.result
    if result["interrupted"]:
        return "interrupted"
    if "verdict" in result:
        return str(result["verdict"])
    if not result["passed"]:
        return "void" if result["untimely"] else "failed"
    return "passed" if run.scenario["expect"] else "unchecked"
