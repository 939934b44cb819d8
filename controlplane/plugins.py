"""Python files, and installed packages, that register algorithms when they are run."""

import functools
import sys
import traceback
import types
from importlib.metadata import entry_points
from pathlib import Path
from typing import NamedTuple

from qroute.model.parsing.text import read_text
from qroute.support.errors import InputError, at


class Plugin(NamedTuple):
    """It holds the file's text, so that it can run on another machine."""

    path: str
    source: str


def read_plugin(path: Path) -> Plugin:
    with at(path):
        return Plugin(str(path), read_text(path))


@functools.cache
def run_plugin(plugin: Plugin) -> None:
    module = types.ModuleType(f"qroute_plugin_{Path(plugin.path).stem}")
    module.__file__, sys.modules[module.__name__] = plugin.path, module
    try:
        exec(compile(plugin.source, plugin.path, "exec"), vars(module))
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == plugin.path]
        line = lines[-1] if lines else getattr(error, "lineno", 1)
        cause = f"{type(error).__name__}: {getattr(error, 'msg', error)}"
        raise InputError(cause).at(plugin.path, f"line {line}") from None


@functools.cache
def load_installed() -> None:
    for entry in entry_points(group="qroute.algorithms"):
        entry.load()
