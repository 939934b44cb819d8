"""Python files, and installed packages, that register planners, controllers and algorithms."""

import contextlib
import functools
import inspect
import sys
import traceback
import types
from collections.abc import Callable, Iterator
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, NamedTuple

from qroute.model.parsing.text import read_text
from qroute.support.errors import InputError, MachineError, at

ENTRY_POINTS = ("qroute.planners", "qroute.algorithms", "qroute.controllers")


class Plugin(NamedTuple):
    """It holds the file's text, so that it can run on another machine."""

    path: str
    source: str


def read_plugin(path: Path) -> Plugin:
    """Read a file, without running it."""
    with at(path):
        return Plugin(str(path), read_text(path))


def module_name(plugin: Plugin) -> str:
    """Its name in `sys.modules`, once it has run."""
    return f"qroute_plugin_{Path(plugin.path).stem}"


@functools.cache
def run_plugin(plugin: Plugin) -> None:
    """Run it once. What it raises becomes an `InputError` with the line."""
    module = types.ModuleType(module_name(plugin))
    module.__file__, sys.modules[module.__name__] = plugin.path, module
    try:
        exec(compile(plugin.source, plugin.path, "exec"), vars(module))
    except Exception as error:
        raise located(error, plugin.path) from None


@functools.cache
def load_installed() -> None:
    """Import the modules that packages name under `ENTRY_POINTS`."""
    for group in ENTRY_POINTS:
        for entry in entry_points(group=group):
            try:
                entry.load()
            except Exception as error:
                raise located(error, None).at(f"the plugin {entry.value} of {group}") from None


@contextlib.contextmanager
def users_code(who: str, function: Callable[..., Any]) -> Iterator[None]:
    """What `function` raises within becomes an `InputError`, with the line in its own file."""
    try:
        yield
    except (MachineError, MemoryError):
        raise
    except Exception as error:
        raise located(error, file_of(function)).at(who) from error


def file_of(function: Callable[..., Any]) -> str | None:
    """The file that has its code, or that of the function which it wraps."""
    function = inspect.unwrap(
        function.func if isinstance(function, functools.partial) else function
    )
    code = getattr(function, "__code__", None) or getattr(function.__call__, "__code__", None)
    return code and code.co_filename


def located(error: BaseException, path: str | None) -> InputError:
    """An error in the user's code, with the last line of that file which it passed through."""
    cause = f"{type(error).__name__}: {getattr(error, 'msg', error)}"
    if "Frozen graph" in cause:
        cause += "; change a graph.copy()"
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == path]
    line = lines[-1] if lines else getattr(error, "lineno", None)
    return InputError(cause).at(path, line and f"line {line}")
