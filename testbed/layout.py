"""What a backend is asked to build: the network, and the program that its switches run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from qroute.controlplane.own_controller.catalogue import OwnController
from qroute.model.hosts import Attachment, HostSetup
from qroute.model.network import Network
from qroute.model.policy import Policy, policy_table
from qroute.p4src.program import Program
from qroute.testbed.engine.abi import Target
from qroute.testbed.links.framing import Framing
from qroute.testbed.links.queueing import PRIORITIES, QUEUE_BYTES, Reserved
from qroute.traffic.flow_spec import FlowSpec

QUEUEING = ("fifo", "priority", "drr")
MOST_WEIGHT = 1000


@dataclass(frozen=True)
class Latencies:
    """How long things take in `sim`. The other backends take as long as they take."""

    detection_s: float = 0.005  # from a link losing carrier to the controller's hearing of it
    control_s: float = 0.002  # one way between the controller and a switch
    planning_s: float = 0.010  # each slow step of the controller


@dataclass(frozen=True)
class Layout:
    """Routers, links and hosts, and how a run treats them."""

    network: Network
    hosts: Sequence[Attachment]
    seed: int = 0
    captures: Path | None = None  # a folder for one pcap file per link
    logs: Path | None = None  # a folder that gets the switches' logs at the end
    bare: bool = False  # for benchmarks: BMv2 switches are joined by veth pairs, with no link model
    terminal: bool = False  # Mininet's prompt will be wanted
    latencies: Latencies = field(default_factory=Latencies)
    queueing: str = "fifo"
    queue_weights: Mapping[int, int] = field(default_factory=dict)  # by priority, under DRR
    scheduler: str = "fifo"  # of the links that have `queues`
    queues: Sequence[Reserved] = ()
    slow: float = 1  # seconds of wall time to one of the run's, on the real backends
    risk_groups: Mapping[str, frozenset[int]] = field(default_factory=dict)  # links, by name
    policies: Mapping[str, Policy] = field(default_factory=policy_table)  # that flows can have
    flows: Sequence[FlowSpec] = ()  # that the scenario lists
    sends_flows: bool = False  # those start with the run, and there will be no others
    controller: OwnController | None = None  # the user's, beside whatever the scheme does

    @property
    def by_priority(self) -> bool:
        """Whether links have a queue for each priority, and not one for all."""
        return self.queueing != "fifo"

    @property
    def drr_weights(self) -> list[int]:
        """Each priority's share of a full link. Empty unless links serve them by DRR."""
        priorities = range(PRIORITIES if self.queueing == "drr" else 0)
        return [self.queue_weights.get(priority, 1) for priority in priorities]


@dataclass(frozen=True)
class DropCounters:
    """Where a program counts the packets that it drops. Its counters give the cause of a loss."""

    by_reason: str  # a counter with a cell for each reason
    by_port: str  # a counter of the drops in egress, which all have reason 0
    reasons: Mapping[int, str]


@dataclass(frozen=True)
class Dataplane:
    """All that backends and links know of a scheme. The emulator gets a copy."""

    program: Program
    cpu_port: int
    hosts: Sequence[HostSetup]  # by host
    framing: Framing = field(default_factory=Framing)
    drops: DropCounters | None = None
    # Tables that no packet meets while another is empty, so that they need not be read.
    only_with: Mapping[str, str] = field(default_factory=dict)
    other_programs: Mapping[int, Program] = field(default_factory=dict)  # by router
    # For a user's controller, as the P4 tutorials have it: router i is device i, listens on port
    # 50051 + i of the run's own loopback too, and takes any program that it is sent. A host's
    # interface is `eth0`.
    open_to_controllers: bool = False
    queue_bytes: int = QUEUE_BYTES  # the least that a link's queue holds
    # By router, where it is not 8. As on BMv2, a packet whose priority has no queue is dropped.
    priority_queues: Mapping[int, int] = field(default_factory=dict)
    # Whether the run depends on what the program reads of queues and the time. BMv2 then needs
    # hidden steps, which it always gets if it is `open_to_controllers`.
    reads_queues: bool = False

    def target_of(self, router: int) -> Target:
        """How a router's switch is started."""
        return Target(priority_queues=self.priority_queues.get(router, PRIORITIES))

    def program_of(self, router: int) -> Program:
        """What a router runs at the start."""
        return self.other_programs.get(router, self.program)

    @property
    def accounts_for_packets(self) -> bool:
        """Whether the program is known to count every drop, and to copy or mangle no packet.

        After any other, the testbed looks at each frame that is handed to a host.
        """
        return self.drops is not None

    def drop_reason(self, number: int) -> str:
        """The cause of a drop by the program, in a word."""
        return self.drops.reasons.get(number, "dropped") if self.drops else "dropped"
