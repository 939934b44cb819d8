"""What commands print. Results go to standard output, and all else to standard error."""

import atexit
import contextlib
import gc
import io
import json
import logging
import os
import re
import signal
import stat
import sys
from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any

from qroute.support.errors import QrouteError
from qroute.support.progress import log

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def harmless(text: object) -> str:
    """A name from a file must not be able to steer the terminal."""
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], str(text))


def say(text: object = "") -> None:
    """Print a line of a result."""
    print(harmless(text))


def complain(error: object) -> None:
    """Print an error."""
    print(f"error: {harmless(error)}", file=sys.stderr)


def print_json(value: Any) -> None:
    """Print a whole result, on one line."""
    print(json.dumps(value, allow_nan=False))


def print_either(as_json: bool, value: Any, *lines: object) -> None:
    """Print a short result: `value` for --json, and else the `lines`."""
    if as_json:
        print_json(value)
    else:
        say("\n".join(map(str, lines)))


def number(value: float | None, digits: int = 2) -> str:
    """A figure for a table, or a dash."""
    return "-" if value is None else f"{value:.{digits}f}"


def bounds(by_metric: dict[str, float | None]) -> list[str]:
    """Bounds for a table, where None is no bound."""
    return ["∞" if value is None else f"{value:.6g}" for value in by_metric.values()]


def print_table(
    header: Sequence[str], rows: Iterable[Sequence[object]], numeric: Container[int] = ()
) -> None:
    """No cell is wrapped or cut, whatever the terminal's width."""
    from rich.cells import cell_len

    cells = [[harmless(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        padded = (gaps[i] + cell if i in numeric else cell + gaps[i] for i, cell in enumerate(row))
        print("  ".join(padded).rstrip())


class _Pipe(io.FileIO):
    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except BrokenPipeError:
            return len(data)


def outlive_readers() -> None:
    """If a pipe's reader leaves, as `head` does, drop the rest and keep the exit status."""
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        with contextlib.suppress(OSError):  # it may be no file at all
            if stat.S_ISFIFO(os.fstat(stream.fileno()).st_mode):
                pipe = io.BufferedWriter(_Pipe(stream.fileno(), "w", closefd=False))
                by_line = bool(stream.line_buffering or stream.write_through)
                setattr(sys, name, io.TextIOWrapper(pipe, stream.encoding, line_buffering=by_line))


class _Progress(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if sys.stderr.isatty() or not getattr(record, "passing", False):
            prefix = "note: " * (record.levelno >= logging.WARNING)
            print(prefix + harmless(record.getMessage()), file=sys.stderr, flush=True)


def show_progress() -> None:
    """Send the log to standard error. Passing news goes only to a terminal."""
    log.addHandler(_Progress())
    log.setLevel(logging.INFO)
    log.propagate = False


class _WithTime(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        time = f"{self.formatTime(record, '%H:%M:%S')}.{int(record.msecs):03}"
        return f"[{time}] [{record.levelname[0]}] {harmless(record.getMessage())}"


def log_with_times(handler: logging.Handler, level: int) -> None:
    """Send the log only there, as a program does that is left running."""
    handler.setFormatter(_WithTime())
    log.handlers, log.propagate = [handler], False
    log.setLevel(level)


def run_as_command(work: Callable[[], object]) -> None:
    """Errors become a message and an exit status."""
    gc.set_threshold(300_000)  # imports make many objects and little garbage
    atexit.register(gc.freeze)  # or Python would search all of them for garbage as it ends
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    outlive_readers()
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        work()
    except QrouteError as error:
        complain(error)
        sys.exit(error.exit_status)
    except MemoryError:
        complain("this machine ran out of memory")
        sys.exit(3)
    except OSError as error:
        complain(f"{error.filename}: {error.strerror}" if error.filename else error)
        sys.exit(3)
