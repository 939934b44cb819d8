"""A running network as its user sees it: flows, failures, hosts and switches.

The methods of `Testbed` act on the network itself, and tell the scheme only of flows.
"""

import dataclasses
import math
import os
import subprocess
from collections.abc import Coroutine, Sequence
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from numpy.typing import NDArray

from qroute.model import arguments
from qroute.model.emulation import Emulation
from qroute.model.formats import mahimahi
from qroute.model.hosts import HostIndex
from qroute.model.network import ATTRIBUTES, BANDWIDTH, LOSS, Link, check_attribute
from qroute.model.policy import BEST_EFFORT, Policy, find_policy
from qroute.model.quantities import Quantity, optional, seconds
from qroute.support.errors import InputError
from qroute.support.progress import log
from qroute.testbed.backends.choice import choose
from qroute.testbed.counters import Counters, by_ends
from qroute.testbed.failures import NOTHING_TO_SET, group_links, select_arcs
from qroute.testbed.flow import Flow
from qroute.testbed.layout import Layout
from qroute.testbed.links.fabric import LINK_USE
from qroute.testbed.live import LiveNetwork
from qroute.testbed.process import Process, words_of
from qroute.testbed.scheme import Note, Scheme
from qroute.testbed.tcp.flow import check_tcp
from qroute.testbed.timekeeping import check_slow
from qroute.traffic.flow_spec import FlowSpec
from qroute.traffic.generators import MIN_SIZE
from qroute.traffic.keys import FlowKeys, read_keys, spell_out_keys
from qroute.traffic.ports import SourcePorts
from qroute.traffic.sources.choice import choose_profile
from qroute.traffic.sources.replay import Replay

if TYPE_CHECKING:
    from qroute.controlplane.p4runtime.named import Switch
    from qroute.testbed.packets.packet_test import PacketTest


class Testbed:
    """Made by `qroute.start` and by the pytest fixtures. Use it in a `with` block, or `close` it.

    Quantities are text with a unit, such as `"250ms"`. A duration may also be seconds as a number.
    """

    __test__ = False  # not a class of tests, whatever pytest makes of its name

    def __init__(self, scheme: Scheme, layout: Layout, backend: str, plan: object = None) -> None:
        self.slow = check_slow(layout.slow)
        self.backend = choose(backend)
        self.routers = list(layout.network.routers)
        self._layout = layout
        self._hosts = HostIndex(layout.network, layout.hosts)
        self._ports = SourcePorts()
        # Its parts, for qroute's own commands. They may change from release to release.
        self.live = LiveNetwork(scheme, layout, self.backend, plan)
        self._backend, self._control = self.live.backend, self.live.control
        self._failures = self.live.failures

    @property
    def controller(self) -> Process | None:
        """The process of the user's own controller, if that is a command."""
        return self.live.controller_process

    def close(self) -> None:
        """End every process of the network."""
        self.live.close()

    def __enter__(self) -> "Testbed":
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    @property
    def time(self) -> float:
        """Seconds since the routes were installed, on the run clock."""
        return self._backend.elapsed_s()

    def wait(self, duration: Quantity) -> None:
        """Let time pass. In `sim` it passes only here and while a flow drains."""
        self.live.wait(seconds(duration))

    @spell_out_keys
    def start_flow(
        self, src: str, dst: str, policy: str | Policy = BEST_EFFORT.name, **given: Unpack[FlowKeys]
    ) -> Flow:
        """Send between two hosts or routers, by default as the policy's application would.

        Without a `duration`, it sends until it is stopped or its result is asked for.
        `route`, an algorithm's name or a list of routers, first pins the flow to that path.
        `bandwidth` is what it is entitled to, and by default sends, in place of its policy's.
        With `protocol="tcp"` the hosts' kernels send, and end once any `bytes` have arrived.
        `pcap` is a capture, whose packets' sizes and times it sends.
        """
        self._backend.require_open()
        chosen = self._policy(policy)
        keys = read_keys(FlowKeys, given)
        profile = choose_profile(chosen, keys)
        for note in profile.notes if isinstance(profile, Replay) else ():
            log.warning("%s", note)
        ends = self._hosts[src], self._hosts[dst]
        name = keys["name"] or f"{chosen.name}-{len(self.live.flows) + 1}"
        duration_s = math.inf if keys["duration"] is None else keys["duration"]
        spec = FlowSpec(name, *ends, chosen, profile, duration_s, bandwidth_mbps=keys["bandwidth"])
        spec = spec.cut_to_length()
        if (route := keys["route"]) is not None:
            hops = self.live.scheme.resolve_route(
                self._layout.network, route, *(end.router for end in ends)
            )
            spec = dataclasses.replace(spec, route=hops)
        check_tcp([spec], self.backend, self.slow)
        with self._backend.paused():
            number = len(self.live.flows)
            spec = self._ports.assign(spec, number, self._backend.now_ns() / 1e9)
            self._control.announce(spec, number)
            [flow] = self.live.start_flows([spec])
            self._ports.hold(spec, number, lambda: flow._end_ns / 1e9)
            return flow

    def _policy(self, given: str | Policy) -> Policy:
        """Routes are planned at the start, so a `Policy` must be one that the network has."""
        if not isinstance(given, Policy):
            return find_policy(self._layout.policies, arguments.text("the policy", given))
        if known := self._layout.policies.get(given.name):
            dscp = known.dscp if given.dscp is None else given.dscp
            priority = known.priority if given.priority is None else given.priority
            if dataclasses.replace(given, dscp=dscp, priority=priority) == known:
                return known
        raise InputError(
            f"the network was not started with this policy {given.name!r}; "
            "give it to `start`, as policies=[...]"
        )

    def path(self, src: str, dst: str, policy: str | Policy = BEST_EFFORT.name) -> list[str]:
        """The routers that a packet would cross by the entries that they hold now.

        Empty if it would not arrive. Where routers split flows, it is the branch of one flow, whose
        ports are 0; `Flow.path` has that of any other.
        """
        self._backend.require_open()
        ends = self._hosts[src], self._hosts[dst]
        dscp = self._policy(policy).id
        return self.live.routes.walk(self.live.routes.udp_frame(*ends, dscp, MIN_SIZE), *ends)

    def fail_link(
        self, a: str, b: str, number: int | None = None, *, one_way: bool = False
    ) -> None:
        """Cut the links between two routers; of parallel ones, only the n-th if `number` is n.

        With `one_way`, frames still pass from `b` to `a`, though both ports lose their carrier.
        """
        self._failures.arcs.update(self._arcs(a, b, number, one_way).tolist())
        self.live.apply_failures()

    def blackhole_link(
        self, a: str, b: str, number: int | None = None, *, one_way: bool = False
    ) -> None:
        """Let nothing pass, but keep the carrier up, so that only missing frames can tell."""
        self._failures.blackholes.update(self._arcs(a, b, number, one_way).tolist())
        self.live.apply_failures()

    def restore_link(
        self, a: str, b: str, number: int | None = None, *, one_way: bool = False
    ) -> None:
        """Undo `fail_link` and `blackhole_link`; with `one_way`, only from `a` to `b`."""
        self._failures.restore(self._arcs(a, b, number, one_way).tolist())
        self.live.apply_failures()

    def _arcs(self, a: str, b: str, number: int | None, one_way: bool) -> NDArray:
        return select_arcs(self._layout.network, a, b, number, one_way)

    def fail_router(self, router: str) -> None:
        """Cut all of a router's links."""
        self._failures.routers.add(self._router_name(router))
        self.live.apply_failures()

    def restore_router(self, router: str) -> None:
        """Undo `fail_router`. Links that were failed by themselves stay down."""
        self._failures.routers.discard(self._router_name(router))
        self.live.apply_failures()

    def _router_name(self, router: str) -> str:
        network = self._layout.network
        return network.routers[network.index(router)]

    def fail_group(self, group: str) -> None:
        """Cut all the links of a risk group."""
        self._failures.groups.add(self._group_name(group))
        self.live.apply_failures()

    def restore_group(self, group: str) -> None:
        """Undo `fail_group`. Links that were also failed in another way stay down."""
        self._failures.groups.discard(self._group_name(group))
        self.live.apply_failures()

    def _group_name(self, group: str) -> str:
        name = arguments.name("the group", group)
        group_links(self._layout.risk_groups, name)  # refuses what is not there
        return name

    def restart_router(self, router: str) -> None:
        """Kill a router's switch, and start it again empty."""
        self._backend.require_open()
        index = self._layout.network.index(router)
        with self._backend.paused():
            self._backend.restart(index)
            self._backend.call(self._control.after_restart(index))

    def stop_controller(self) -> None:
        """End the controller at once. The routers go on forwarding."""
        self._backend.require_open()
        self.live.stop_controllers()

    def start_controller(self) -> None:
        """Start a new controller, which knows only the declared network and what switches hold."""
        self._backend.require_open()
        self.live.start_controllers()

    @property
    def controller_log(self) -> list[Note]:
        """What the controller noticed and did, as `(time_s, kind, text)`."""
        return self._control.notes()

    @property
    def entries_written(self) -> int:
        """Inserts, changes and deletions since the start, by all controllers."""
        return self.live.writes

    @property
    def recorded(self) -> dict[str, list[list[float]]]:
        """What your own controller has recorded so far: by name, its `[time_s, value]` pairs."""
        return {name: list(pairs) for name, pairs in list(self.live.recorded.items())}

    def measured_link(self, a: str, b: str, number: int = 1) -> Link:
        """The controller's estimate of a link from `a` to `b`, with its available bandwidth."""
        network, _ = self._call(self._control.measured())
        arc = self._arcs(a, b, number, one_way=True)[0]
        return Link(self._router_name(a), self._router_name(b), *network.values[arc].tolist())

    def measured_flows(self) -> dict[str, int]:
        """How many flows of each policy the controller plans for."""
        _, flows = self._call(self._control.measured())
        return dict(flows)

    def set_link(
        self,
        a: str,
        b: str,
        number: int | None = None,
        *,
        delay: Quantity | None = None,
        jitter: Quantity | None = None,
        loss: Quantity | None = None,
        bandwidth: Quantity | None = None,
        loss_burst: float | None = None,
        bandwidth_trace: str | os.PathLike[str] | None = None,
        one_way: bool = False,
    ) -> None:
        """Change what a link does to packets, in both directions or `one_way` from `a` to `b`.

        `loss_burst` is the mean run of lost packets, or 0 for independent losses.
        `bandwidth_trace` is a file in Mahimahi's format. It starts now, and a `bandwidth` ends it.
        """
        self._backend.require_open()
        arcs = self._arcs(a, b, number, one_way)
        given = zip((delay, jitter, loss, bandwidth), ("ms", "ms", "%", "Mbps"), strict=True)
        changes = {
            k: value for k, item in enumerate(given) if (value := optional(*item)) is not None
        }
        keys = Emulation(loss_burst, None, bandwidth_trace).checked(changes.get(LOSS, 0))  # type: ignore[arg-type]
        if not changes and keys == Emulation():
            raise InputError(NOTHING_TO_SET)
        times_ms = None
        if keys.bandwidth_trace:
            times_ms = mahimahi.read_opportunities(keys.bandwidth_trace)
            changes.setdefault(BANDWIDTH, mahimahi.mean_mbps(times_ms))
        values = np.full((len(arcs), len(ATTRIBUTES)), np.nan)
        for column, value in changes.items():
            check_attribute(ATTRIBUTES[column], value)
            values[:, column] = value
        with self._backend.paused():
            self.live.set_arcs(arcs, values, keys.loss_burst)
            if times_ms is not None:
                self._backend.links.follow_trace(arcs, times_ms)

    def address(self, host: str) -> str:
        """The IPv4 address of a host, or of a router's first host."""
        return str(self._hosts[host].ip)

    def spawn(self, host: str, command: str | Sequence[object]) -> Process:
        """Start a command on a host. Text is split as a shell would, but no shell runs it."""
        self._backend.require_open()
        self.live.ran_programs, words = True, words_of(command)
        number = self._backend.mininet().spawn(self._hosts[host].number, words, os.getcwd())
        return Process(self._backend, words, number)

    def spawn_controller(
        self, command: str | Sequence[object], folder: str | os.PathLike[str] = "."
    ) -> Process:
        """Start a command in `folder`, where router i is device i at 127.0.0.1:(50051 + i)."""
        self._backend.require_open()
        if not self._backend.dataplane.open_to_controllers:
            raise InputError("only a network that runs your own program takes your own controller")
        return self.live.spawn_controller(command, arguments.path("folder", folder), is_vital=False)

    def run(
        self, host: str, command: str | Sequence[object], timeout: Quantity = 60
    ) -> subprocess.CompletedProcess[str]:
        """Run a command on a host, and wait for it."""
        return self.spawn(host, command).wait(timeout)

    def switch(self, router: str) -> "Switch":
        """A router's tables, counters and registers, by their P4 names."""
        from qroute.controlplane.p4runtime.named import Switch

        self._backend.require_open()
        runtime = self._backend.bystander.runtime(self._layout.network.index(router))
        return Switch(self._router_name(router), runtime, self._call)

    def _call(self, work: Coroutine[Any, Any, Any]) -> Any:
        if self._backend.is_closed:
            work.close()  # Python would warn that it never ran
        self._backend.require_open()
        return self._backend.call(work)

    def packet_test(self) -> "PacketTest":
        """For a `with` block, in which to send single packets and assert on what arrives."""
        from qroute.testbed.packets.packet_test import PacketTest

        self._backend.require_open()
        return PacketTest(self._backend, self._hosts)

    def log_messages(self, router: str) -> list[str]:
        """What a router's program has written with `log_msg`."""
        return self._backend.log_messages(self._layout.network.index(router))

    def counters(self) -> Counters:
        """Read the counters of every router and link."""
        self._backend.require_open()
        network, use = self._layout.network, self._backend.links.use()
        of_links = Counters(
            sent=by_ends(network, use[:, LINK_USE.index("packets")], self._layout.hosts),
            queue_drops=by_ends(network, use[:, LINK_USE.index("overflowed")], self._layout.hosts),
        )
        return self._backend.call(self._control.read_counters(of_links))
