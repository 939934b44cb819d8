"""What the processes in a run's namespaces may ask of the user's process, or tell it."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Protocol

from qroute.support.errors import SwitchError

if TYPE_CHECKING:  # process 1 starts sooner without NumPy
    from qroute.testbed.engine.notes import Note


class DeathError(SwitchError):
    """A process of the network has ended, or was ended since it stayed stopped."""


class Listener(Protocol):
    """A backend with real hosts."""

    emulator_module: str  # what the emulator runs
    on_command: Callable[[list[str]], str]  # from what was typed at the prompt, to what to print

    def fail(self, error: BaseException) -> None:
        """End the run."""

    def hear(self, notes: Iterable["Note"]) -> None:
        """Keep what programs on the engine have said."""

    def compiling(self, what: str) -> None:
        """Tell the user that this part's kernels are being compiled."""


class DropReader(Protocol):
    """The `bmv2` backend, which alone can see into its switches."""

    def read_drops(self, router: int) -> list[int] | None:
        """A switch's drops by reason, if it counts them; None if it has no program."""

    def drop_reason(self, router: int, port: int, frame: bytes) -> int:
        """Why a switch's entries drop a frame, as `read_drops` numbers the reasons."""

    def note_wall_clock(self, what: str) -> None:
        """A switch has been given something that it times by the wall clock, such as `meters`."""
