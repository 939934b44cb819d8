"""The errors that qroute raises on purpose. Each carries the exit status of the command line."""

import contextlib
import difflib
from collections.abc import Iterable, Iterator


class QrouteError(Exception):
    """Base of every error that qroute reports with a message instead of a traceback."""

    exit_status = 3


class InputError(QrouteError, ValueError):
    """A file, an argument or a name is wrong."""

    exit_status = 2

    def at(self, *places: object) -> "InputError":
        """The same error, with a file, line or field put before the cause."""
        return InputError(": ".join([*(str(p) for p in places if p), str(self)]))


class MachineError(QrouteError):
    """This machine could not run the network, or could not keep time."""


class WorkLimitError(MachineError):
    """A search gave up before it knew whether there is an answer."""


class SwitchError(MachineError):
    """A switch died, or refused a request."""


@contextlib.contextmanager
def at(*places: object) -> Iterator[None]:
    """Put these places before the cause of any `InputError` raised within."""
    try:
        yield
    except InputError as error:
        raise error.at(*places) from None


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """An error for a name that does not exist, with the nearest one that does."""
    by_lowercase = {choice.lower(): choice for choice in known}
    near = difflib.get_close_matches(name.lower()[:200], by_lowercase, n=1)
    if near:
        hint = f"; did you mean {by_lowercase[near[0]]!r}?"
    elif 0 < len(by_lowercase) <= 12:
        hint = f"; choose from {', '.join(by_lowercase.values())}"
    else:
        hint = ""
    return InputError(f"unknown {kind} {name!r}{hint}")
