"""A scenario's flows, from its `flows`, `demands` and `admit` sections."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from pathlib import Path

from qroute.controlplane.planner.pins import resolve_route
from qroute.model.formats.demand_table import read_demands
from qroute.model.hosts import HostIndex
from qroute.model.parsing.topology import Topology
from qroute.model.policy import Policy, find_policy
from qroute.scenarios.document import Document, Place
from qroute.scenarios.guarantees import Reserver, admitted_flows
from qroute.scenarios.schema.file import ScenarioFile
from qroute.scenarios.schema.flows import FlowSection
from qroute.support.errors import InputError
from qroute.traffic.flow_spec import FlowSpec, check_pins
from qroute.traffic.flows import MAX_FLOWS
from qroute.traffic.sources.choice import Keys, choose_profile
from qroute.traffic.verdict import Expectation


class Flows:
    """`promises` are the expectations that a deadline or a demand's delay implies."""

    def __init__(
        self,
        document: Document,
        file: ScenarioFile,
        topology: Topology,
        hosts: HostIndex,
        policies: Mapping[str, Policy],
        folder: Path,
    ) -> None:
        self.specs: list[FlowSpec] = []
        self.promises: list[tuple[str, Expectation]] = []
        self.rejected: dict[str, str] = {}
        self.notes: list[str] = []
        self._document, self._file, self._topology = document, file, topology
        self._hosts, self._policies, self._names = hosts, policies, set[str]()
        with document.at("reservations", "scheduler"):
            reserver = Reserver(file.reservations, topology.network)
        for place, section in self._sections():
            spec = self._resolve(place, section)
            with document.at(*place):
                self._add(spec)
            if section.deadline is not None:
                with document.at(*place, "deadline"):
                    reserver.reserve(len(self.specs) - 1, spec, section.deadline)
                self.promises.append((spec.name, Expectation(max_delay_max_ms=section.deadline)))
        self.queues = reserver.finish(self.specs)
        with document.at("admit"):
            self._admit(folder)
        with document.at("flows"):
            check_pins(self.specs)

    def _add(self, spec: FlowSpec) -> None:
        if len(self.specs) >= MAX_FLOWS:
            raise InputError(f"too many flows; the limit is {MAX_FLOWS:,}")
        if spec.name in self._names:
            raise InputError(f"another flow is called {spec.name!r} too")
        self._names.add(spec.name)
        self.specs.append(spec)

    def _sections(self) -> Iterator[tuple[Place, FlowSection]]:
        yield from ((("flows", i), flow) for i, flow in enumerate(self._file.flows))
        if not (section := self._file.demands):
            return
        with self._document.at("demands"):
            demands = [d for d in self._topology.demands if d.bandwidth_mbps > 0 and d.src != d.dst]
            if not demands:
                raise InputError("the topology has no demands; add ,demands=FILE to its name")
        for demand in sorted(demands, key=lambda d: -d.bandwidth_mbps)[: section.largest]:
            given = {"name": demand.id, "from": demand.src, "to": demand.dst}
            given["rate"] = given["bandwidth"] = f"{demand.bandwidth_mbps * section.scale!r}Mbps"
            shared = {"policy": section.policy, "size": section.size}
            yield ("demands",), self._document.validate(FlowSection, given | shared, ("demands",))

    def _resolve(self, place: Place, flow: FlowSection) -> FlowSpec:
        at, route = self._document.at, None
        with at(*place, "from"):
            src = self._hosts[flow.src]
        with at(*place, "to"):
            dst = self._hosts[flow.dst]
        with at(*place, "policy"):
            policy = find_policy(self._policies, flow.policy)
        if flow.route is not None:
            with at(*place, "route"):
                route = resolve_route(self._topology.network, flow.route, src.router, dst.router)
        with at(*place):
            left_s = self._file.duration - flow.start
            duration_s = left_s if flow.duration is None else min(flow.duration, left_s)
            if duration_s <= 0:
                raise InputError("the flow has no time to send before the scenario ends")
            profile = choose_profile(policy, Keys(*(getattr(flow, key) for key in Keys._fields)))
            profile.packets(duration_s)
            name = flow.name or f"{policy.name}-{len(self.specs) + 1}"
            spec = FlowSpec(name, src, dst, policy, profile, duration_s, flow.start, route)
            return dataclasses.replace(spec, bandwidth_mbps=flow.bandwidth)

    def _admit(self, folder: Path) -> None:
        file, network, demands = self._file, self._topology.network, self._topology.demands
        if not file.admit:
            return
        if file.admit.demands:
            demands, self.notes = read_demands(file.admit.demands, network, folder)
        admitted, self.rejected = admitted_flows(
            file.admit, demands, network, self._hosts, file.headroom, file.duration
        )
        delays_ms = {demand.id: demand.delay_ms for demand in demands}
        for spec in admitted:
            self._add(spec)
            if delays_ms[spec.name] < math.inf:
                self.promises.append((spec.name, Expectation(max_delay_ms=delays_ms[spec.name])))
