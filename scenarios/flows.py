"""A scenario's flows, from its `flows`, `demands` and `admit` sections."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from qroute.controlplane.planner.pins import resolve_route
from qroute.model.formats.demand_table import read_demands
from qroute.model.hosts import HostIndex
from qroute.model.parsing.topology import Topology
from qroute.model.policy import Policy, find_policy
from qroute.p4src.qroute import Variant
from qroute.scenarios.demands import Demands
from qroute.scenarios.document import Document, Place
from qroute.scenarios.schema.file import ScenarioFile
from qroute.scenarios.schema.flows import FlowSection
from qroute.scenarios.schemes.qroute.guarantees import Reserver, admitted_flows
from qroute.support.errors import InputError
from qroute.traffic.flow_spec import FlowSpec
from qroute.traffic.flows import MAX_FLOWS
from qroute.traffic.ports import with_ports
from qroute.traffic.sources.arrivals import arriving_flows
from qroute.traffic.sources.choice import choose_profile
from qroute.traffic.sources.replay import Replay, replay_of
from qroute.traffic.verdict import Expectation

_ARRIVALS = 2  # keeps these draws apart from others of the same seed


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
        variant: Variant,
    ) -> None:
        self.specs: list[FlowSpec] = []
        self.promises: list[tuple[str, Expectation]] = []
        self.rejected: dict[str, str] = {}
        self.notes: list[str] = []
        self._resolved = 0  # sections, so that no default name depends on the number of arrivals
        self._document, self._file, self._topology = document, file, topology
        self._hosts, self._policies, self._names = hosts, policies, set[str]()
        self._folder, self._replay = folder, functools.cache(self._read_replay)
        with document.at("reservations", "scheduler"):
            reserver = Reserver(file.reservations, topology.network, variant)
        for place, section in self._sections():
            spec = self._resolve(place, section)
            with document.at(*place):
                for each in self._arriving(place, section, spec):
                    self._add(each.cut_to_length())
            if section.deadline is not None:
                with document.at(*place, "deadline"):
                    reserver.reserve(len(self.specs) - 1, spec, section.deadline)
                self.promises.append((spec.name, Expectation.of(max_packet_delay=section.deadline)))
        self.queues = reserver.finish(self.specs)
        with document.at("admit"):
            self._admit(variant)
        with document.at("flows"):
            self.specs = with_ports(self.specs)

    def _add(self, spec: FlowSpec) -> None:
        if len(self.specs) >= MAX_FLOWS:
            raise InputError(f"too many flows; the limit is {MAX_FLOWS:,}")
        if spec.name in self._names:
            raise InputError(f"another flow is called {spec.name!r} too")
        self._names.add(spec.name)
        self.specs.append(spec)

    def _read_replay(self, path: Path) -> Replay:
        replay = replay_of(self._folder / path)
        self.notes += replay.notes
        return replay

    def _arriving(self, place: Place, section: FlowSection, spec: FlowSpec) -> Iterable[FlowSpec]:
        if section.arrivals is None:
            if section.holding is not None:
                raise InputError("`holding` needs `arrivals`, such as 2/s")
            return [spec]
        if section.deadline is not None:
            raise InputError("a reservation lasts the whole run, so `deadline` takes no `arrivals`")
        seed = [self._file.seed, int(place[-1]), _ARRIVALS]
        return arriving_flows(spec, section.arrivals, section.holding, seed)

    def _sections(self) -> Iterator[tuple[Place, FlowSection]]:
        yield from ((("flows", i), flow) for i, flow in enumerate(self._file.flows))
        if not (section := self._file.demands):
            return
        demands = Demands(self._document, section, self._topology, self._hosts, self._file.seed)
        for keys in demands.flows(self._policies):
            yield ("demands",), self._document.validate(FlowSection, keys, ("demands",))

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
            profile = choose_profile(policy, vars(flow), self._replay)
            profile.packets(duration_s)
            if isinstance(profile, Replay) and duration_s != flow.duration:
                self.notes += profile.cut_short(duration_s)
            self._resolved += 1
            name = flow.name or f"{policy.name}-{self._resolved}"
            spec = FlowSpec(name, src, dst, policy, profile, duration_s, flow.start, route)
            return dataclasses.replace(spec, bandwidth_mbps=flow.bandwidth)

    def _admit(self, variant: Variant) -> None:
        file, network, demands = self._file, self._topology.network, self._topology.demands
        if not file.admit:
            return
        if file.admit.demands:
            demands, notes = read_demands(file.admit.demands, network, self._folder)
            self.notes += notes
        admitted, self.rejected = admitted_flows(
            file.admit, demands, network, self._hosts, file.headroom, file.duration, variant
        )
        delays_ms = {demand.id: demand.delay_ms for demand in demands}
        for spec in admitted:
            self._add(spec)
            if delays_ms[spec.name] < math.inf:
                self.promises.append((spec.name, Expectation.of(max_delay=delays_ms[spec.name])))
