"""A scenario as it ran: every default filled in, random events drawn, and the tools' versions."""

import dataclasses
import importlib.metadata
import math
import platform
import shutil
import subprocess
from typing import Any

import numpy as np

from qroute.scenarios.events import REPLAY, Event
from qroute.scenarios.scenario import Scenario
from qroute.testbed.backends.choice import BMV2

# Every `scenario.json` has these keys, whether its scheme fills them or not.
_OF_NO_SCHEME = {"headroom": 0} | dict.fromkeys(
    ("own", "variant", "planner", "protect", "controller")
)


def tool_versions(backend: str) -> dict[str, str]:
    """Of everything that a result on this backend depends on."""
    versions = {"python": platform.python_version()}
    versions |= {
        name: importlib.metadata.version(name) for name in ("qroute", "numpy", "numba", "mininet")
    }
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
    network = scenario.network
    links = [] if event.method == REPLAY else event.links(network, scenario.risk_groups)
    return {
        "at_s": event.at_s,
        "action": "replay" if event.method == REPLAY else event.method,
        "arguments": event.arguments,
        "options": dict(event.options),
        "links": network.link_ends(links),
    }


def describe(scenario: Scenario, backend: str) -> dict[str, Any]:
    """The content of `scenario.json`."""
    network, of_scheme = scenario.network, scenario.scheme.describe(scenario)
    own = scenario.controller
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
            **_OF_NO_SCHEME,
            **of_scheme,
            "tools": tool_versions(backend) | of_scheme.get("tools", {}),
            "queueing": scenario.queueing,
            "queue_weights": scenario.drr_weights,
            "risk_groups": {
                name: network.link_ends(sorted(links))
                for name, links in scenario.risk_groups.items()
            },
            "own_controller": own and {"name": own.name, "options": own.options},
            "sim": scenario.latencies,
            "policies": dict(scenario.policies),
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
                {"flow": name} | expected.as_json()
                for name, expected in scenario.all_expectations()
            ],
        }
    )
    return content
