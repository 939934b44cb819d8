"""A scenario as it ran: every default filled in, random events drawn, and the tools' versions."""

import dataclasses
import functools
import hashlib
import importlib.metadata
import json
import math
import platform
import shutil
import subprocess
from typing import Any

import numpy as np

from qroute.p4src.qroute import SOURCES, STAMP
from qroute.scenarios.events import REPLAY, Event
from qroute.scenarios.scenario import Scenario
from qroute.testbed.backends.choice import BMV2


def tool_versions(backend: str, runs_qroute: bool = True) -> dict[str, str]:
    """Of everything that a result on this backend depends on."""
    versions = {"python": platform.python_version()}
    versions |= {
        name: importlib.metadata.version(name) for name in ("qroute", "numpy", "numba", "mininet")
    }
    if runs_qroute:
        versions |= json.loads((SOURCES / "compiled" / STAMP).read_text())
    if backend == "bmv2" and shutil.which(BMV2):
        asked = subprocess.run([BMV2, "--version"], capture_output=True, text=True)
        versions["bmv2"] = asked.stdout.strip()
    return versions | {"system": f"{platform.system()} {platform.release()} {platform.machine()}"}


def _plain(value: Any) -> Any:
    """For JSON. No bound, and no change, are null."""
    if dataclasses.is_dataclass(value):
        return {f.name: _plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _event(event: Event, scenario: Scenario) -> dict[str, Any]:
    network = scenario.problem.network
    links = [] if event.method == REPLAY else event.links(network, scenario.problem.risk_groups)
    return {
        "at_s": event.at_s,
        "action": "replay" if event.method == REPLAY else event.method,
        "arguments": event.arguments,
        "options": dict(event.options),
        "links": network.link_ends(links),
    }


def _own_program(scenario: Scenario) -> dict[str, Any] | None:
    if not (own := scenario.own):
        return None
    sha256 = functools.cache(lambda content: hashlib.sha256(content).hexdigest())
    routers = {
        name: {
            "program": str(router.source),
            "json_sha256": sha256(router.program.bmv2_json),
            "entries": router.entries_from,
        }
        for name, router in zip(scenario.problem.network.routers, own.routers, strict=True)
    }
    command = own.controller and own.controller[0]
    return {"routers": routers, "cpu_port": own.cpu_port, "controller": command}


def describe(scenario: Scenario, backend: str) -> dict[str, Any]:
    """The content of `scenario.json`."""
    problem, network = scenario.problem, scenario.problem.network
    flows = [
        {"name": f.name, "from": f.src.name, "to": f.dst.name, "policy": f.policy.name}
        | {key: value for key, value in vars(f.profile).items() if key[0] != "_"}
        | {"start_s": f.start_s, "duration_s": f.duration_s, "route": f.route}
        | {"bandwidth_mbps": f.bandwidth_mbps}
        for f in scenario.flows
    ]
    content: dict[str, Any] = _plain(
        {
            **{key: getattr(scenario, key) for key in ("name", "seed", "duration_s", "scheduler")},
            "backend": backend,
            "strict": scenario.strict,
            "tools": tool_versions(backend, not scenario.own),
            "own": _own_program(scenario),
            "planner": None if scenario.own else problem.planner,
            "queueing": problem.queueing,
            "protect": None if scenario.own else problem.protect,
            "risk_groups": {
                name: network.link_ends(sorted(links))
                for name, links in problem.risk_groups.items()
            },
            "headroom": problem.headroom,
            "controller": None if scenario.own else scenario.settings,
            "sim": scenario.latencies,
            "policies": dict(problem.policies),
            "routers": network.routers,
            "positions": network.positions,
            "degrees": network.degrees,
            "links": network.links,
            "hosts": [
                {"name": host.name, "router": network.routers[host.router], "ip": str(host.ip)}
                for host in scenario.hosts
            ],
            "flows": flows,
            "queues": [queue._asdict() for queue in scenario.queues],
            "events": [_event(event, scenario) for event in scenario.events],
            "expect": [
                {"flow": name} | {k: v for k, v in vars(expected).items() if v is not None}
                for name, expected in scenario.all_expectations()
            ],
        }
    )
    return content
