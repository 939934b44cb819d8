"""Gives flows their source ports, by which routers tell apart those between the same two hosts.

The n-th flow has the n-th port. Once those run out, a flow takes one that no other between its
hosts is using, so only the flows that send at the same time count against their number.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from qroute.model.addresses import SOURCE_PORTS, source_port
from qroute.support.errors import InputError
from qroute.traffic.flow_spec import FlowSpec

_REST_S = 10.0  # of a port after its flow, by when routers and the controller have forgotten that
_SEARCH_GAP_S = 1.0  # after a search of all ports that found none


class _Holder(NamedTuple):
    is_pinned: bool
    end_s: Callable[[], float]  # a flow may be stopped early


class SourcePorts:
    """Ask in the order in which flows start. The `reserved` ports are given to none."""

    def __init__(self, reserved: frozenset[int] = frozenset()) -> None:
        self._reserved = reserved
        self._holders: dict[tuple[int, int, int], _Holder] = {}  # by the two hosts and the port
        self._none_until_s: dict[tuple[int, int], float] = {}  # by the two hosts

    def assign(self, spec: FlowSpec, number: int, now_s: float) -> FlowSpec:
        """The n-th flow, with a free port. If there is none it shares one, unless a flow that is
        pinned would then lose its path or lend it; that raises `InputError`."""
        hosts, usual = (spec.src.number, spec.dst.number), source_port(number)
        if now_s >= self._none_until_s.get(hosts, -math.inf):
            for port in map(source_port, range(number, number + SOURCE_PORTS)):
                if self._is_free(hosts, port, now_s):
                    return spec if port == usual else dataclasses.replace(spec, port=port)
            self._none_until_s[hosts] = now_s + _SEARCH_GAP_S
        holder = self._holders.get((*hosts, usual))
        if spec.route is not None or usual in self._reserved or (holder and holder.is_pinned):
            raise InputError(
                f"too many flows from {spec.src.name!r} to {spec.dst.name!r} at a time; "
                f"with pinned ones, the limit is {SOURCE_PORTS:,}"
            )
        return spec

    def hold(self, spec: FlowSpec, number: int, end_s: Callable[[], float]) -> None:
        """Keep a flow's port for it. `end_s` says when it ends, as far as that is known."""
        place = spec.src.number, spec.dst.number, spec.source_port(number)
        self._holders[place] = _Holder(spec.route is not None, end_s)

    def _is_free(self, hosts: tuple[int, int], port: int, now_s: float) -> bool:
        holder = self._holders.get((*hosts, port))
        return port not in self._reserved and (not holder or holder.end_s() + _REST_S <= now_s)


def with_ports(specs: Sequence[FlowSpec]) -> list[FlowSpec]:
    """A scenario's flows. A link knows a reservation by its port alone, so no other gets that."""
    given = list(specs)
    if len(specs) <= SOURCE_PORTS:
        return given
    reserved = [source_port(n) for n, spec in enumerate(specs) if spec.worst_case_ms is not None]
    if len(set(reserved)) < len(reserved):
        raise InputError(f"list the flows with a deadline among the first {SOURCE_PORTS:,}")
    ports = SourcePorts(frozenset(reserved))
    for number in sorted(range(len(specs)), key=lambda n: specs[n].start_s):
        if specs[number].worst_case_ms is None:
            given[number] = spec = ports.assign(specs[number], number, specs[number].start_s)
            ports.hold(spec, number, spec.end_s)
    return given
