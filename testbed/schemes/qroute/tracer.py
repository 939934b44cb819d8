"""Follows single packets through the compiled pipeline, without a clock."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qroute.controlplane.controller import tables
from qroute.controlplane.controller.detour_rows import detour_chunks
from qroute.controlplane.controller.entitlements import flow_rows
from qroute.controlplane.controller.route_rows import Chunk, Place, route_chunks
from qroute.controlplane.p4runtime.switches import Operation
from qroute.controlplane.planner.plan import Plan, Problem
from qroute.model.hosts import Attachment, attach, check_ports
from qroute.model.network import Network
from qroute.p4src.qroute import Variant, shipped
from qroute.support.errors import InputError
from qroute.support.jit import helper, int64, kernel
from qroute.support.memory import require_memory
from qroute.support.native import address_of, call, int64s_at
from qroute.testbed.engine import abi
from qroute.testbed.engine.abi import HEADROOM
from qroute.testbed.engine.pipeline import Pipeline
from qroute.testbed.engine.store import Status

# A fate is one of these, or else an index of the `drops` counter.
IN_POLICY, OUT_OF_POLICY, DEAD_LINK, MISDELIVERED = -1, -2, -3, -4
_FRAME = bytes.fromhex("0" * 24 + "0800" + "4500001c" + "0" * 8 + "4011" + "0" * 36)  # empty UDP
_BYTES_PER_ENTRY = 100
_TOS_AT, _SRC_AT, _DST_AT, _PORTS_AT = 15, 26, 30, 34
UDP = 17
FIRST_DRAW, SECOND_DRAW = range(2)  # indices of the `draws` counter


def require_table_memory(plan: Plan, policies: Iterable[str]) -> None:
    """For holding these policies' entries in the engine."""
    every = [entries for name in policies for entries in plan.entries[name].values()]
    rows = sum(len(entries.primary) + len(entries.backup) for entries in every)
    rows += sum(len(shared.port) + len(shared.backup) for shared in plan.shared_rows().values())
    require_memory(rows * _BYTES_PER_ENTRY, f"installing {rows:,} entries")


def fate_name(fate: int, variant: Variant | None = None) -> str:
    """A fate in a word. A variant may have drops of its own."""
    variant = variant or shipped()
    if fate == DEAD_LINK and not variant.counts_its_drops:
        return "dropped"
    ours = ("in_policy", "out_of_policy", "link_down", "misdelivered")
    return ours[-1 - fate] if fate < 0 else variant.drop_reasons.get(fate, "dropped")


@dataclass(frozen=True)
class Walks:
    """What became of some packets. Packet i crossed `arcs[first[i] : first[i + 1]]`."""

    fate: NDArray
    first: NDArray
    arcs: NDArray
    # For each router that each packet met, the last too: a bit for each draw that it first used.
    drew: NDArray

    @staticmethod
    def joined(parts: Sequence["Walks"]) -> "Walks":
        """One after the other."""
        hops = np.concatenate([[0], *(np.diff(part.first) for part in parts)])
        fate, arcs, drew = map(
            np.concatenate, zip(*((p.fate, p.arcs, p.drew) for p in parts), strict=True)
        )
        return Walks(fate, hops.cumsum(), arcs, drew)

    def take(self, packets: NDArray) -> "Walks":
        """Those of some packets."""
        starts, hops = self.first[packets], np.diff(self.first)[packets]
        arcs, drew = self.arcs[_runs(starts, hops)], self.drew[_runs(starts + packets, hops + 1)]
        return Walks(self.fate[packets], np.append(0, hops.cumsum()), arcs, drew)

    def fingerprints(self) -> NDArray:
        """By packet, a number that is the same for those with the same arcs and fate."""
        hops = np.diff(self.first)
        step = _runs(np.zeros_like(hops), hops) << 32 | self.arcs
        for _ in range(2):  # products wrap round
            step = (step ^ step >> 29) * 0x2545F4914F6CDD1D + 1
        totals = np.append(0, step.cumsum())
        return np.asarray(np.diff(totals[self.first]) + self.fate)

    def hops_before(self, arcs: NDArray, packets: NDArray) -> NDArray:
        """How many hops each of some packets made before it crossed an arc in this mask."""
        at = self.first[packets]
        while (going := np.flatnonzero(~arcs[self.arcs[at]])).size:
            at[going] += 1
        return np.asarray(at - self.first[packets])

    @property
    def delivered(self) -> NDArray:
        """By packet, whether it reached its host."""
        return (self.fate == IN_POLICY) | (self.fate == OUT_OF_POLICY)

    def path(self, i: int) -> NDArray:
        """The arcs that packet i crossed."""
        return self.arcs[self.first[i] : self.first[i + 1]]

    def total(self, per_arc: NDArray) -> NDArray:
        """The sum over each packet's arcs."""
        padded = np.concatenate(
            [per_arc[self.arcs], np.zeros_like(per_arc, shape=(1, *per_arc.shape[1:]))]
        )
        sums = np.add.reduceat(padded, self.first[:-1]) if len(self.fate) else padded[:0]
        sums[np.diff(self.first) == 0] = 0
        return sums


def _runs(starts: NDArray, lengths: NDArray) -> NDArray:
    """So many consecutive numbers from each start on."""
    return np.repeat(starts - lengths.cumsum() + lengths, lengths) + np.arange(lengths.sum())


class Steering(NamedTuple):
    """The source address that each packet has at each router, which decides its draws there."""

    usual: NDArray  # (destinations, routers)
    routers: NDArray  # (packets, any): where it has another one, or -1
    addresses: NDArray  # (packets, any): that one


_UNSTEERED = Steering(*np.empty((3, 0, 0), np.int64))


class _Map(NamedTuple):
    exits: NDArray  # (routers, ports): the arc, or -1
    head: NDArray  # (arcs,): the router that an arc enters
    peer_port: NDArray  # (arcs,): by which port
    dead: NDArray  # (arcs,): whether its link has been failed
    host_port: NDArray  # (routers,): of its host
    host_ip: NDArray  # (routers,): of its host
    drops: NDArray  # (routers, reasons, 2): the program's counter
    late: NDArray  # (routers, policies, 2): its counter `out_of_policy`
    draws: NDArray  # (routers, 2, 2): its counter `draws`
    drawn_for: NDArray  # (routers, 2): the last packet that used each draw
    function: int
    context: int


class Tracer:
    """Has its own copy of every router's tables. `walk` needs the usual host on each router."""

    def __init__(self, problem: Problem, hosts: Sequence[Attachment] = ()) -> None:
        self._problem, self.variant = problem, problem.variant
        self.network = network = problem.network
        hosts = hosts or attach(network)
        check_ports(network, hosts)
        self.pipeline = Pipeline(problem.variant.program, len(network.routers))
        for name, rows in tables.fixed_rows(problem, hosts).items():
            self._write(Operation.INSERT, name, rows)
        self._write(Operation.INSERT, "port_roles", tables.port_rows(network, hosts, 1))
        self.set_metrics(network)
        if self.variant.entries:
            self._write_variants_entries()
        exits = np.full((len(network.routers), 512), -1, np.int32)
        exits[network.src, network.port] = np.arange(len(network.src))
        self._map = _Map(
            exits=exits,
            head=network.dst,
            peer_port=network.peer_port,
            dead=np.zeros(len(network.src), bool),
            host_port=np.array([host.port for host in hosts]),
            host_ip=np.array([int(host.ip) for host in hosts]),
            drops=self.pipeline.counter("drops"),
            late=self.pipeline.counter("out_of_policy"),
            draws=self.pipeline.counter("draws"),
            drawn_for=np.empty((len(network.routers), 2), np.int64),
            function=self.pipeline.function,
            context=self.pipeline.context,
        )

    @property
    def addresses(self) -> NDArray:
        """By router, that of its host."""
        return self._map.host_ip

    @property
    def dead(self) -> NDArray:
        """By arc, whether its link has been failed."""
        return self._map.dead

    @classmethod
    def with_plan(cls, plan: Plan, policies: Iterable[str] | None = None) -> "Tracer":
        """A tracer that holds a plan's entries, for these policies or for all."""
        names = list(plan.entries if policies is None else policies)
        require_table_memory(plan, names)
        tracer = cls(plan.problem)
        tracer._install(route_chunks(plan, names))
        tracer._know_pinned_flows(plan)
        return tracer

    @classmethod
    def with_flows(cls, plan: Plan, hosts: Sequence[Attachment]) -> "Tracer":
        """A tracer whose `pipeline` knows a plan's flows by their own addresses and ports."""
        names = sorted({place.claim.policy for place in plan.placement.values()})
        require_table_memory(plan, names)
        tracer = cls(plan.problem, hosts)
        tracer._install([*route_chunks(plan, names), *detour_chunks(plan)])
        tracer._write(Operation.INSERT, "flows", flow_rows(plan))
        return tracer

    def _install(self, chunks: Iterable[tuple[Place, Chunk]]) -> None:
        for place, chunk in chunks:
            rows = tables.stamp(tables.table(place.table), chunk.rows(), 1)
            self._write(Operation.INSERT, place.table, rows)

    def _write_variants_entries(self) -> None:
        from qroute.controlplane.entries.updates import check_written  # slow to import
        from qroute.testbed.engine.p4runtime.entities import Entities

        for router, updates in self.variant.entries.items():
            switch = Entities(self.pipeline, router, lambda: 0)
            check_written(updates, switch.write([message for _, message in updates]))

    def _know_pinned_flows(self, plan: Plan) -> None:
        pinned = [(key, place.claim) for key, place in plan.placement.items() if place.pinned]
        numbers = np.array([key.number for key, _ in pinned], np.int64)
        rows = tables.table("flows").rows(
            [claim.src for _, claim in pinned],
            "entitle",
            policy=[key.policy for key, _ in pinned],
            dst_address=self._map.host_ip[[claim.dst for _, claim in pinned]],
            protocol=UDP,
            src_port=numbers >> 16,
            dst_port=numbers & 0xFFFF,
            flow=numbers,
        )
        self._write(Operation.INSERT, "flows", rows)

    def set_metrics(self, network: Network) -> None:
        """Have the routers add this network's metrics to packets."""
        rows = tables.metric_rows(network)
        self._replace("link_metrics", tables.stamp(tables.table("link_metrics"), rows, 1))
        self.network = network

    def set_down(self, links: Iterable[int]) -> None:
        """Fail these links and no others, and mark their ports as the controller does."""
        links = list(links)
        self._map.dead[:] = self.network.arcs_of(links)
        for name, rows in tables.down_rows(self._problem, links).items():
            self._replace(name, rows)

    def _replace(self, name: str, rows: NDArray) -> None:
        self._write(Operation.DELETE, name, self.pipeline.tables[name].read())
        self._write(Operation.INSERT, name, rows)

    def _write(self, operation: Operation, name: str, rows: NDArray) -> None:
        status = self.pipeline.tables[name].write(operation, rows)
        if (status == Status.RESOURCE_EXHAUSTED).any():
            router = self.network.routers[rows[status.argmax(), 0]]
            size = self.variant.program.schema.tables[name].size
            raise InputError(
                f"router {router!r} needs over {size:,} entries in table {name}, its limit"
            )
        assert not status.any(), f"{name}: {Status(status.max()).name}"

    def walk(
        self,
        dscp: ArrayLike,
        src: ArrayLike,
        dst: ArrayLike,
        flow: ArrayLike = 0,
        steering: Steering | None = None,
    ) -> Walks:
        """Send one packet for each element, from the host of router `src` to that of `dst`.

        `flow` is the number of a flow that the plan has pinned, which travels as the UDP ports.
        Where routers split, a packet takes one branch; `branches.Explorer` finds them all.
        """
        fields = np.atleast_1d(dscp, src, dst, flow)
        packets = np.stack(np.broadcast_arrays(*fields), 1).astype(np.int64)
        fate, first = np.zeros(len(packets), np.int64), np.zeros(len(packets) + 1, np.int64)
        arcs = np.empty(8 * len(packets) + 2 * _MOST_HOPS, np.int32)
        buffer, frame = np.zeros(abi.SLOT_BYTES, np.uint8), np.frombuffer(_FRAME, np.uint8)
        state, done = np.zeros(abi.PACKET_SIZE, np.int64), 0
        drew = np.empty(len(arcs) + len(packets), np.uint8)
        self._map.drawn_for.fill(-1)
        while done < len(packets):
            if first[done] + _MOST_HOPS >= len(arcs):
                arcs.resize(2 * len(arcs), refcheck=False)
                drew.resize(len(arcs) + len(packets), refcheck=False)
            sending = self._map, packets, steering or _UNSTEERED, done, frame, buffer, state
            done = _walk_some(*sending, fate, first, arcs, drew)
        return Walks(fate, first, arcs[: first[-1]].copy(), drew[: first[-1] + len(fate)].copy())


_MOST_HOPS = 1 << 16  # the hop limit has 16 bits


@kernel
def _walk_some(
    net: _Map,
    packets: NDArray,
    steering: Steering,
    start: int,
    frame: NDArray,
    buffer: NDArray,
    state: NDArray,
    fate: NDArray,
    first: NDArray,
    arcs: NDArray,
    drew: NDArray,
) -> int:
    """Walk packets from `start` on, for a bounded time and while `arcs` has room."""
    for i in range(start, len(packets)):
        if first[i] + _MOST_HOPS >= len(arcs) or first[i] - first[start] > 1_000_000:
            return i
        dscp = packets[i, 0]
        router = packets[i, 1]
        dst = packets[i, 2]
        for k in range(len(frame)):
            buffer[HEADROOM + k] = frame[k]
        buffer[HEADROOM + _TOS_AT] = dscp << 2
        for k in range(4):
            buffer[HEADROOM + _DST_AT + k] = net.host_ip[dst] >> (24 - 8 * k)
            buffer[HEADROOM + _PORTS_AT + k] = packets[i, 3] >> (24 - 8 * k)
        state[abi.BUFFER] = address_of(buffer)
        state[abi.START] = HEADROOM
        state[abi.LENGTH] = len(frame)
        state[abi.PORT] = net.host_port[router]
        net.late[dst, dscp, 0] = 0
        end = first[i]
        while True:
            state[abi.SWITCH] = router
            # A pinned flow's first router must know it by its address and ports.
            if len(steering.usual) and (end > first[i] or packets[i, 3] == 0):
                unwrapped_at = state[abi.START] + state[abi.LENGTH] - len(frame)
                _steer(steering, i, dst, router, buffer[unwrapped_at:])
            port = call(net.function, net.context, address_of(state))
            drew[end + i] = _take_draws(net, router, i)
            arc = net.exits[router, port] if port >= 0 else -1
            if arc < 0 or net.dead[arc] or end - first[i] >= _MOST_HOPS:
                break
            arcs[end] = arc
            end = end + 1
            router = int64(net.head[arc])
            state[abi.PORT] = net.peer_port[arc]
        first[i + 1] = end
        int64s_at(net.context)[abi.OUTBOX_USED] = 0  # nobody wants the digests
        if port < 0 or arc >= 0:
            fate[i] = _take_drop_reason(net.drops[router])
        elif router == dst and port == net.host_port[dst]:
            fate[i] = OUT_OF_POLICY if net.late[dst, dscp, 0] else IN_POLICY
        else:
            fate[i] = MISDELIVERED
    return len(packets)


@helper
def _steer(steering: Steering, packet: int, dst: int, router: int, frame: NDArray) -> None:
    """`frame` has its IP packet where a host's frame has it."""
    address = steering.usual[dst, router]
    for k in range(steering.routers.shape[1]):
        if steering.routers[packet, k] == router:
            address = steering.addresses[packet, k]
    for k in range(4):
        frame[_SRC_AT + k] = address >> (24 - 8 * k)
        frame[_PORTS_AT + k] = 0


@helper
def _take_draws(net: _Map, router: int, packet: int) -> int:
    """A packet that returns to a router has the same draws again, so those do not count."""
    used = 0
    for kind in (FIRST_DRAW, SECOND_DRAW):
        if net.draws[router, kind, 0]:
            net.draws[router, kind, 0] = 0
            if net.drawn_for[router, kind] != packet:
                net.drawn_for[router, kind] = packet
                used |= 1 << kind
    return used


@helper
def _take_drop_reason(drops: NDArray) -> int:
    for reason in range(len(drops)):
        if drops[reason, 0]:
            drops[reason, 0] = 0
            return reason
    return DEAD_LINK
