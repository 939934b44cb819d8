"""The seam between the testbed and what it runs.

A *scheme* is a P4 program, what fills its tables, and how to read its counters. The testbed knows
only the two classes here, and backends and links only the scheme's `Dataplane`. `schemes` has the
schemes themselves.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from qroute.model.network import Hops, Network
from qroute.support.errors import InputError
from qroute.testbed.layout import Dataplane, Layout
from qroute.traffic.flow_spec import FlowSpec

if TYPE_CHECKING:  # a command that only plans should not wait for the engine to be imported
    from qroute.controlplane.p4runtime.switches import Switches
    from qroute.testbed.backends.base import Backend
    from qroute.testbed.counters import Counters


def only_qroute(what: str) -> InputError:
    """The error for something that makes no sense with another program."""
    return InputError(f"only QROUTE has {what}, and this network runs a program of your own")


class Note(NamedTuple):
    """Something that the controller noticed or did."""

    time_s: float
    kind: str  # link_down, link_up, router, plan or retry; own for the user's
    text: str


class Control(ABC):
    """What fills the tables of one running network.

    The defaults are those of a scheme whose entries never change. Coroutines run on the backend's
    event loop. A flow's `number` is its place among the flows of its testbed.
    """

    def __init__(self, backend: "Backend") -> None:
        self._backend = backend
        self._notes: list[tuple[int, str, str]] = []

    @abstractmethod
    async def start(self, switches: "Switches", dark: Iterable[int]) -> None:
        """Fill the tables, and go on steering if the scheme does. `dark` links have no carrier.

        `switches` is a new client, which it may connect. A controller of the user's shares it.
        """

    async def stop(self) -> None:
        """Leave the tables as they are. It may be started again."""

    def carrier(self, link: int, up: bool) -> None:
        """A link has carrier, or has none."""

    @property
    @abstractmethod
    def writes(self) -> int:
        """How many entries it has inserted, changed or deleted."""

    async def read_counters(self, of_links: "Counters") -> "Counters":
        """What the links have counted, and with it whatever the program counts for every run."""
        return of_links

    def notes(self) -> list[Note]:
        """What it has noticed and done."""
        return [Note(self._backend.elapsed_s(at_ns), *rest) for at_ns, *rest in self._notes]

    def note(self, kind: str, text: str) -> None:
        """Add to the controller's log."""
        self._notes.append((self._backend.now_ns(), kind, text))

    async def after_restart(self, router: int) -> None:
        """A router's switch has come back empty. A controller finds that out by itself."""

    def announce(self, flow: FlowSpec, number: int) -> None:
        """A flow that the scheme did not know of is about to start."""

    def note_end(self, flow: FlowSpec, number: int, end_ns: int) -> None:
        """A flow will send no more after this time."""

    def was_turned_away(self, flow: FlowSpec, number: int, start_ns: int, end_ns: int) -> bool:
        """Whether it had no room for a flow at some time in an interval."""
        return False

    def was_protected(self, flow: FlowSpec, number: int, start_ns: int, end_ns: int) -> bool | None:
        """Whether a flow had a detour with room for any one failure; None if none were sought."""
        return None

    def links_avoided(self, time_ns: int) -> frozenset[int]:
        """The links that the routes of that time took for failed."""
        return frozenset()

    def is_settled(self, dark: frozenset[int]) -> bool:
        """Whether the routers have been told all that they will be about these dark links."""
        return True

    async def measured(self) -> tuple[Network, Mapping[str, int]]:
        """Its estimates of the links, and how many flows of each policy it knows."""
        raise InputError("this network has no controller that measures it")


class Scheme(ABC):
    """What a network runs. It never changes, and can be pickled, so that runs can share it."""

    command: tuple[Sequence[str], Path] | None = None  # the user's controller, and its folder
    planner: str | None = None  # the name of what chooses its routes, which may be a plugin

    @abstractmethod
    def dataplane(self, layout: Layout) -> Dataplane:
        """The program for this network, and what backends must know about it."""

    def planning(self, layout: Layout) -> Callable[[], Any]:
        """The slow work before a run. Runs whose functions pickle alike can share the plan."""
        return _no_plan

    @abstractmethod
    def control(self, backend: "Backend", plan: Any) -> Control:
        """`plan` is what the function from `planning` has returned."""

    def with_options(self, layout: Layout, **options: Any) -> "Scheme":
        """With options from the command line or the API. Refuses any that it does not have."""
        if "planner" in options:
            raise InputError(f"{only_qroute('a planner')}; give a planner or a program, not both")
        for name in options:
            raise only_qroute("a headroom" if name == "headroom" else f"`{name}`")
        return self

    def check_queueing(self, queueing: str) -> None:
        """Raise `InputError` if it cannot work with links that queue in this way."""

    def held_still(self) -> "Scheme":
        """Without any change to the routes that it starts with, so that a packet can be traced."""
        return self

    def doubts(self, layout: Layout) -> list[str]:
        """What the user should be told before a run."""
        return []

    def describe(self, layout: Layout) -> dict[str, Any]:
        """Its part of a run's `scenario.json`. Any `tools` are added to the run's own."""
        return {}

    def resolve_route(
        self, network: Network, route: str | Sequence[str], src: int, dst: int
    ) -> str | Hops:
        """A flow's own route between two routers, checked."""
        raise InputError("this network's program cannot pin a flow to a route")


def _no_plan() -> None:
    return None
