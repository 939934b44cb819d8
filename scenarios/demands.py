"""From a scenario's `demands` to the keys of flows: a matrix, at a load, in classes."""

import contextlib
import dataclasses
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from qroute.model.demands import Demand
from qroute.model.hosts import HostIndex
from qroute.model.network import BANDWIDTH
from qroute.model.parsing.topology import Topology
from qroute.model.policy import Policy, find_policy
from qroute.scenarios.document import Document
from qroute.scenarios.schema.flows import ClassSection, DemandsSection
from qroute.scenarios.schemes.qroute import overheads
from qroute.support.errors import InputError
from qroute.traffic.generators import Profile, profile_for
from qroute.traffic.sources.concurrent_flow import most_carried
from qroute.traffic.sources.gravity import gravity_demands
from qroute.traffic.sources.matrices import drawn_demands, thinned

_GRAVITY = 3  # keeps this draw apart from others of the same seed
_PAIRS = 2500  # all those of 50 routers
_LARGEST_FLOW = 0.1  # of the thinnest link
_MOST_PARTS = 1000  # so many flows may be added by cutting up large ones
_TINY = 1e-9


class _Class(NamedTuple):
    policy: Policy
    share: float
    profile: Profile  # for its size and pattern


class Demands:
    """Errors name their place in the `document`."""

    def __init__(
        self,
        document: Document,
        section: DemandsSection,
        topology: Topology,
        hosts: HostIndex,
        seed: int,
    ) -> None:
        self._at, self._section, self._topology = document.at, section, topology
        self._hosts, self._seed = hosts, [seed, 0, _GRAVITY]

    def flows(self, policies: Mapping[str, Policy]) -> Iterator[dict[str, Any]]:
        """Each flow, as an item of a file's `flows`."""
        section = self._section
        with self._at("demands"):
            demands = self._matrix()
        if not section.is_workload:
            for demand in demands:
                keys = _keys(demand.id, demand, demand.bandwidth_mbps * section.scale, True)
                yield keys | {"policy": section.policy, "size": section.size}
            return
        classes = list(self._classes(policies))
        scale, largest_mbps = section.scale * (section.gravity or 1), math.inf
        if section.load is not None:
            with self._at("demands", "load"):
                full_scale = self._most_carried(demands) / _on_the_wire(classes)
            scale = section.load * full_scale
            total_mbps = scale * sum(demand.bandwidth_mbps for demand in demands)
            thinnest_mbps = float(self._topology.network.values[:, BANDWIDTH].min(initial=math.inf))
            largest_mbps = max(_LARGEST_FLOW * thinnest_mbps, total_mbps / _MOST_PARTS)
        for policy, share, profile in classes:
            shared = {"policy": policy.name, "size": profile.size, "pattern": profile.pattern}
            for demand in demands:
                name = f"{policy.name}:{demand.id}" if section.classes else demand.id
                mbps = demand.bandwidth_mbps * scale * share
                parts = max(math.ceil(mbps / largest_mbps - _TINY), 1)
                for part in range(1, parts + 1):
                    numbered = f"{name}#{part}" if parts > 1 else name
                    yield _keys(numbered, demand, mbps / parts, bool(policy.id)) | shared

    def _classes(self, policies: Mapping[str, Policy]) -> Iterator[_Class]:
        section = self._section
        only = ClassSection(policy=section.policy, share=1)
        for i, each in enumerate(section.classes or [only]):
            with self._at("demands", *(("classes", i) if section.classes else ())):
                policy = find_policy(policies, each.policy)
                size = section.size if each.size is None else each.size
                profile = profile_for(policy, size=size, pattern=each.pattern, rate_mbps=1)
            if each.share:
                yield _Class(policy, each.share, profile)

    def _matrix(self) -> list[Demand]:
        """The largest first. One that is drawn for a workload has a total of 1."""
        section = self._section
        if section.gravity and not section.is_workload:
            return gravity_demands(self._places(), section.gravity, self._seed, section.largest)
        pairs = section.pairs or _PAIRS
        if section.matrix or section.gravity:
            matrix = section.matrix or "gravity"
            demands = drawn_demands(matrix, self._places(), self._seed, section.largest, pairs)
            return _largest_first(demands)
        demands = [d for d in self._topology.demands if d.bandwidth_mbps > 0 and d.src != d.dst]
        if not demands:
            mend = "name a `matrix`" if section.load else "give their total as `gravity`"
            raise InputError(
                f"the topology has no demands; add ,demands=FILE to its name, or {mend}"
            )
        demands = _largest_first(demands)[: section.largest]
        if section.is_workload and len(demands) > pairs:
            demands.sort(key=lambda demand: demand.src)
            rates = thinned(np.array([d.bandwidth_mbps for d in demands]), pairs).tolist()
            kept = ((d, mbps) for d, mbps in zip(demands, rates, strict=True) if mbps)
            return _largest_first([dataclasses.replace(d, bandwidth_mbps=mbps) for d, mbps in kept])
        return demands

    def _places(self) -> list[str]:
        """The routers that have a host."""
        places = []
        for index, router in enumerate(self._topology.network.routers):
            with contextlib.suppress(InputError):  # it has no host
                if self._hosts[router].router == index:
                    places.append(router)
        return places

    def _most_carried(self, demands: list[Demand]) -> float:
        """The factor for the demands at which the best routing fills a link."""
        network = self._topology.network
        capacity_mbps = network.values[:, BANDWIDTH] - overheads.mbps_per_link()
        if (capacity_mbps <= 0).any():
            link = " to ".join(network.ends(int(capacity_mbps.argmin())))
            raise InputError(f"the link from {link} is too thin to carry a load")
        hosts = [(self._hosts[demand.src], self._hosts[demand.dst]) for demand in demands]
        src, dst = np.array([(a.router, b.router) for a, b in hosts]).T
        mbps = np.array([demand.bandwidth_mbps for demand in demands])
        factor = most_carried(network, capacity_mbps, src, dst, mbps)
        host_use = defaultdict[tuple[int, int], float](float)  # by host and direction
        for ends, rate in zip(hosts, mbps.tolist(), strict=True):
            for way, host in enumerate(ends):
                if host.link:
                    host_use[host.number, way] += rate / host.link[way].bandwidth_mbps
        factor = min([factor, *(1 / use for use in host_use.values() if use)])
        if math.isinf(factor):
            raise InputError(
                "a load is a share of what the links can carry, and these demands need cross no "
                "link that has a bandwidth; add one, such as `link_defaults: {bandwidth: 100Mbps}`"
            )
        return factor


def _on_the_wire(classes: list[_Class]) -> float:
    """What the traffic takes of a link, as a multiple of its rate."""
    header_bytes = overheads.bytes_per_packet()
    return sum(each.share * (1 + header_bytes / each.profile.size) for each in classes)


def _largest_first(demands: list[Demand]) -> list[Demand]:
    return sorted(demands, key=lambda demand: -demand.bandwidth_mbps)


def _keys(name: str, demand: Demand, mbps: float, is_entitled: bool) -> dict[str, Any]:
    rate = f"{mbps!r}Mbps"
    keys = {"name": name, "from": demand.src, "to": demand.dst, "rate": rate}
    return keys | {"bandwidth": rate if is_entitled else None}
