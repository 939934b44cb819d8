"""What one packet of a run met, hop by hop: as values, as JSON and in words."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from qroute.testbed.engine.steps import Step

_HEADINGS = ("state", "control", "drop", "fault")  # the kinds of step under which others stand
_ENDS = {
    "router": "reaches router {to}",
    "host": "reaches host {to}",
    "controller": "reaches the controller",
    "queue_full": "is lost to the full queue towards {to}",
    "link_loss": "is lost by the lossy link to {to}",
    "link_down": "is lost to the dead link to {to}",
    "no_link": "is lost to a port without a link",
    "misdelivered": "reaches host {to}, which it is not for, or which cannot use it,",
    "loop": "is lost in a loop of links without delay, before {to},",
    "in_flight": "is still on its way to {to}",
}


@dataclass
class Passage:
    """One frame's way from a port, through its queue and along its link."""

    port: int | None  # None at a host
    to: str | None  # the router or the host at the other end
    fate: str  # router, host or controller if it got there; else the cause of its loss, or no_link
    time_s: float | None = None  # when it got there, or was lost
    wait_ms: float = 0.0  # in the queue
    sending_ms: float = 0.0  # to put it on the link, at the link's rate
    frame: bytes | None = None  # None if it never left

    def as_json(self) -> dict[str, Any]:
        """With the frame in hexadecimal."""
        return vars(self) | {"frame": None if self.frame is None else self.frame.hex()}

    def __str__(self) -> str:
        parts = [f"waits {self.wait_ms:.3f} ms in the queue"] * (self.wait_ms > 0)
        if self.frame is not None:
            took = f" in {self.sending_ms:.3f} ms" * (self.sending_ms > 0)
            parts.append(f"leaves as {len(self.frame)} bytes{took}")
        end = _ENDS[self.fate].format(to=self.to or "the controller")
        parts.append(end if self.time_s is None else f"{end} at {self.time_s:.6f} s")
        return ", ".join(parts)


@dataclass
class Hop:
    """What one router did with one frame, and with the copies that it made of it."""

    router: str
    port: int
    time_s: float
    frame: bytes
    steps: list[Step] = field(default_factory=list)
    exits: list[Passage] = field(default_factory=list)

    def as_json(self) -> dict[str, Any]:
        """With frames in hexadecimal."""
        exits = [each.as_json() for each in self.exits]
        steps = steps_as_json(self.steps)
        return vars(self) | {"frame": self.frame.hex(), "steps": steps, "exits": exits}

    def __str__(self) -> str:
        head = f"{self.router} at {self.time_s:.6f} s: {len(self.frame)} bytes on port {self.port}"
        exits = (f"  port {each.port}: {each}" for each in self.exits)
        return "\n".join([head, *step_lines(self.steps), *exits])


class Loss(NamedTuple):
    """The packets that a flow lost for one cause, in one place."""

    cause: str
    place: str
    packets: int
    first: int  # the number of the first of them


@dataclass(frozen=True)
class PacketTrace:
    """One packet of a run. `print` shows it as `qroute trace` does.

    A flow's packets are numbered from 1, and times are seconds from the start of the run.
    """

    flow: str
    number: int
    src: str  # the host that sent it
    sent_s: float
    received_s: float | None
    cause: str | None  # why it was lost, as in a flow's `drops`
    place: str | None  # and where
    uplink: Passage  # from its host to the first router
    hops: list[Hop]  # in the order of their times
    is_cut_short: bool  # it made more hops than are followed
    flow_sent: int
    flow_losses: list[Loss]
    next_lost: int | None  # the number of the flow's next packet that was lost

    @property
    def delivered(self) -> bool:
        """Whether it reached the host that it was for."""
        return self.received_s is not None

    def as_json(self) -> dict[str, Any]:
        """What `qroute trace --json` prints."""
        return {
            "delivered": self.delivered,
            **vars(self),
            "uplink": self.uplink.as_json(),
            "hops": [hop.as_json() for hop in self.hops],
            "flow_losses": [loss._asdict() for loss in self.flow_losses],
        }

    def __str__(self) -> str:
        head = (
            f"Packet {self.number} of flow {self.flow} is sent at {self.sent_s:.6f} s.\n"
            f"  host {self.src}: {self.uplink}"
        )
        return "\n\n".join([head, *map(str, self.hops), "\n".join(self._conclusion())])

    def _conclusion(self) -> Iterator[str]:
        if self.is_cut_short:
            yield f"It goes on, but is followed for no more than these {len(self.hops)} hops."
        if self.received_s is None:
            yield f"It is lost: {self.cause} at {self.place}."
        else:
            yield f"It arrives after {1000 * (self.received_s - self.sent_s):.3f} ms."
        lost = sum(loss.packets for loss in self.flow_losses)
        counts = f"The flow lost {f'{lost:,}' if lost else 'none'} of {self.flow_sent:,} packets"
        yield f"{counts}{':' if lost else '.'}"
        for cause, place, packets, first in self.flow_losses:
            yield f"  {packets:,} by {cause} at {place}, from number {first}"
        if self.next_lost:
            yield f"The next that it lost is number {self.next_lost}."


def step_lines(steps: Iterable[Step]) -> Iterator[str]:
    """Indented, each with its place in the source. A condition without one would say nothing."""
    for step in steps:
        if step.kind != "send" and (step.source or step.kind != "condition"):
            indent = "  " if step.kind in _HEADINGS else "    "
            yield indent + step.text + f"   [{step.source}]" * bool(step.source)


def steps_as_json(steps: Iterable[Step]) -> list[dict[str, Any]]:
    """Without the engine's own form of an entry."""
    return [{k: value for k, value in step._asdict().items() if k != "row"} for step in steps]
