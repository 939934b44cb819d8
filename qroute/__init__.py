"""A P4 testbed for QoS routing. The names below are the public API; docs/api.md describes them."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qroute.admission import Reservation, Reservations, admit
    from qroute.api import run, start
    from qroute.controllers import register_controller
    from qroute.controlplane.admission.admit import Admission
    from qroute.controlplane.own_controller.events import (
        Carrier,
        Digest,
        IdleTimeout,
        PacketIn,
        Restart,
    )
    from qroute.controlplane.own_controller.net import Net
    from qroute.controlplane.p4runtime.named import Switch, TableEntry
    from qroute.controlplane.paths.graphs import Route
    from qroute.model.demands import Demand
    from qroute.model.network import Link
    from qroute.model.policy import Policy
    from qroute.paths import find_path, find_paths, register_algorithm
    from qroute.planners import register_planner
    from qroute.scenarios.runner import RunResult
    from qroute.scenarios.sweep.tables import SweepResult
    from qroute.support.errors import InputError, MachineError, QrouteError, WorkLimitError
    from qroute.sweeps import sweep
    from qroute.testbed.counters import Counters
    from qroute.testbed.flow import Flow
    from qroute.testbed.packets.history import PacketTrace
    from qroute.testbed.packets.packet_test import PacketTest
    from qroute.testbed.process import Process
    from qroute.testbed.testbed import Testbed
    from qroute.tracing import trace
    from qroute.traffic.layers import PortStack, QRoute, scapy_layers
    from qroute.traffic.verdict import FlowResult

__version__ = "0.1.0"
__all__ = [
    "Admission",
    "Carrier",
    "Counters",
    "Demand",
    "Digest",
    "Flow",
    "FlowResult",
    "IdleTimeout",
    "InputError",
    "Link",
    "MachineError",
    "Net",
    "PacketIn",
    "PacketTest",
    "PacketTrace",
    "Policy",
    "PortStack",
    "Process",
    "QRoute",
    "QrouteError",
    "Reservation",
    "Reservations",
    "Restart",
    "Route",
    "RunResult",
    "SweepResult",
    "Switch",
    "TableEntry",
    "Testbed",
    "WorkLimitError",
    "admit",
    "find_path",
    "find_paths",
    "register_algorithm",
    "register_controller",
    "register_planner",
    "run",
    "scapy_layers",
    "start",
    "sweep",
    "trace",
]

# Imported on first use: pytest loads this package at every start, and so does `qroute --help`.
_HOMES = {
    "admission": ("Reservation", "Reservations", "admit"),
    "controlplane.admission.admit": ("Admission",),
    "controllers": ("register_controller",),
    "controlplane.own_controller.events": (
        "Carrier",
        "Digest",
        "IdleTimeout",
        "PacketIn",
        "Restart",
    ),
    "controlplane.own_controller.net": ("Net",),
    "model.demands": ("Demand",),
    "api": ("run", "start"),
    "support.errors": ("InputError", "MachineError", "QrouteError", "WorkLimitError"),
    "controlplane.p4runtime.named": ("Switch", "TableEntry"),
    "controlplane.paths.graphs": ("Route",),
    "paths": ("find_path", "find_paths", "register_algorithm"),
    "model.network": ("Link",),
    "model.policy": ("Policy",),
    "planners": ("register_planner",),
    "scenarios.runner": ("RunResult",),
    "scenarios.sweep.tables": ("SweepResult",),
    "sweeps": ("sweep",),
    "testbed.counters": ("Counters",),
    "testbed.flow": ("Flow",),
    "testbed.packets.history": ("PacketTrace",),
    "testbed.packets.packet_test": ("PacketTest",),
    "testbed.process": ("Process",),
    "testbed.testbed": ("Testbed",),
    "traffic.layers": ("PortStack", "QRoute", "scapy_layers"),
    "tracing": ("trace",),
    "traffic.verdict": ("FlowResult",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"qroute.{module}"), name)
    raise AttributeError(f"module 'qroute' has no attribute {name!r}")
