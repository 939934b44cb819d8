"""Compiles kernels with Numba, and keeps the machine code between runs."""

import contextlib
import functools
import hashlib
import os
import re
import stat
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from qroute.support import numba_cache, progress
from qroute.support.errors import MachineError

F = TypeVar("F", bound=Callable[..., Any])

# How a kernel converts to a whole number; Numba's own `int` leaves an int32 as it is.
int64: Callable[[Any], int] = cast(Any, numba.int64)

_PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(r"^from qroute\.([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)


class OutOfRoomError(Exception):
    """A kernel filled one of its arrays. The caller starts again with larger ones."""


@functools.cache
def cache_folder() -> Path:
    """`$QROUTE_CACHE`, else the user's cache folder, else one among the temporary files."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(os.environ.get("QROUTE_CACHE") or Path(home, "qroute")).absolute()
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    advice = "set QROUTE_CACHE to a folder that you can write to"
    try:
        spare = _temporary_cache_folder()
    except OSError:
        raise MachineError(f"{folder} cannot be written to; {advice}") from None
    progress.log.warning("%s cannot be written to, so %s is the cache; %s", folder, spare, advice)
    return spare


def _temporary_cache_folder() -> Path:
    """The same one each time, unless others could have put code into it."""
    with contextlib.suppress(OSError, AttributeError):  # not every system has user ids
        folder = Path(tempfile.gettempdir(), f"qroute-cache-{os.getuid()}")
        folder.mkdir(0o700, exist_ok=True)
        found = folder.lstat()
        if found.st_mode == stat.S_IFDIR | 0o700 and found.st_uid == os.getuid():
            return folder
    return Path(tempfile.mkdtemp(prefix="qroute-cache-"))


@functools.cache
def _read(module: str) -> tuple[bytes, list[str]]:
    """A module's source, and the modules of qroute that it imports."""
    path = _PACKAGE.joinpath(*module.split(".")).with_suffix(".py")
    if not path.is_file():
        return b"", []
    source = path.read_bytes()
    imported = []
    for parent, names in _IMPORT.findall(source.decode()):
        imported += [parent, *(f"{parent}.{name}" for name in re.findall(r"\w+", names))]
    return source, imported


@functools.cache
def source_hash(module: str) -> str:
    """A hash of a module and all that it imports: Numba's own check sees only the one file.

    Its name counts too, since loading the machine code imports the module by that name.
    """
    found = [module.removeprefix("qroute.")]
    for name in found:
        found += [other for other in dict.fromkeys(_read(name)[1]) if other not in found]
    sources = b"".join(_read(name)[0] for name in found)
    return hashlib.sha256(module.encode() + sources).hexdigest()[:16]


def checks_bounds() -> bool:
    """Whether `NUMBA_BOUNDSCHECK=1` asks for the checked build.

    In it, an index beyond an array's end raises `IndexError`. What a kernel reads or writes
    through a raw address is not checked.
    """
    return bool(cast(Any, numba.config).BOUNDSCHECK)


def _folder_for(function: Callable[..., Any]) -> Path:
    if cast(Any, numba.config).DISABLE_JIT:
        raise MachineError(
            "NUMBA_DISABLE_JIT is set, but qroute's inner loops run only when compiled; unset it"
        )
    # Numba's key for machine code leaves the checks out, so each build would load the other's.
    build = "checked-kernels" if checks_bounds() else "kernels"
    return cache_folder() / build / source_hash(function.__module__)


def c_function(function: Callable[..., int]) -> Any:
    """Compile a function of int64s now, for other machine code to call by its `address`."""
    return numba_cache.cached_c_function(function, _folder_for(function))


def _compile(function: F, inlined: bool) -> F:
    return cast(F, numba_cache.cached_kernel(function, inlined, _folder_for(function)))


def kernel(function: F) -> F:
    """Compile a function that runs without the GIL and allocates nothing."""
    return _compile(function, inlined=False)


def helper(function: F) -> F:
    """A kernel that only other kernels call. It compiles sooner, and is inlined."""
    return _compile(function, inlined=True)


_PARTS = {
    ".exact.primary": "the planner's primary routes",
    ".exact.backup": "the planner's backup routes",
    ".planner.": "the planner's searches",
    ".paths.": "the path algorithms",
    ".admission.": "the admission algorithms",
    ".wire.": "P4Runtime's wire format",
    ".engine.": "the engine",
    ".links.": "the links",
    ".traffic.": "the traffic generator",
    "": "supporting code",
}


class _Announcer(event.Listener):
    """Tells the user about the one-time compilation, which would otherwise look like a hang."""

    def on_start(self, event: Any) -> None:
        function = getattr(event.data["dispatcher"], "py_func", None)
        module = getattr(function, "__module__", None) or ""
        if module.startswith("qroute."):
            progress.compiling(next(part for name, part in _PARTS.items() if name in module))

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
