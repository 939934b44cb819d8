"""Keeps compiled functions on disk: quickly through Numba's internals, or else by its public API.

Numba's own cache first imports all that a compilation needs, which adds most of a second to every
command. The internals avoid that. Where they are not as expected, all still works, only slower.
"""

import contextlib
import functools
import hashlib
import inspect
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba

_PUBLIC_OPTIONS = {"error_model": "numpy"}
# Without reference counts, passing a named tuple of arrays costs nothing.
_NO_REFERENCE_COUNTS = {"_nrt": False}
_NO_WRAPPERS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_CHECKSUM_BYTES = 32


@functools.cache
def has_expected_internals() -> bool:
    """Whether this Numba has every private name that the quick way uses, with its arguments."""
    try:
        from numba.core import caching, ccallback, cpu, dispatcher

        expected = {
            caching.FunctionCache._load_overload: ["self", "sig", "target_context"],
            caching.FunctionCache._save_overload: ["self", "sig", "data"],
            caching.IndexDataCacheFile.load: ["self", "key"],
            caching.IndexDataCacheFile.save: ["self", "key", "data"],
            dispatcher.Dispatcher.get_call_template: ["self", "args", "kws"],
            ccallback.CFunc.__init__: [
                "self",
                "pyfunc",
                "sig",
                "locals",
                "options",
                "pipeline_class",
            ],
        }
        return (
            all(list(inspect.signature(f).parameters) == names for f, names in expected.items())
            and all(
                hasattr(cpu.CPUTargetOptions, name) for name in _NO_REFERENCE_COUNTS | _NO_WRAPPERS
            )
            and hasattr(numba.njit(lambda: None), "_cache")
        )
    except (ImportError, AttributeError):
        return False


def options(inlined: bool) -> dict[str, Any]:
    """For `numba.njit`. A function that is `inlined` is called only by compiled ones."""
    found: dict[str, Any] = _PUBLIC_OPTIONS | {"nogil": True, "forceinline": inlined}
    if has_expected_internals():
        found |= _NO_REFERENCE_COUNTS | (_NO_WRAPPERS if inlined else {})
    return found


def cached_kernel(function: Callable[..., Any], inlined: bool, folder: Path) -> Any:
    """A function that is compiled on first use, and whose machine code is kept in `folder`."""
    if not has_expected_internals():
        with _caching_in(folder / "public"):
            return numba.njit(cache=True, **options(inlined))(function)
    dispatcher = numba.njit(**options(inlined))(function)
    dispatcher._cache = _quick_cache(function, folder)
    # Numba would otherwise compile the function anew for each constant that a kernel passes it.
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: template(tuple(map(_plain, args)), kws)
    return dispatcher


def cached_c_function(function: Callable[..., int], folder: Path) -> Any:
    """Compile a function of int64s now, and keep its machine code in `folder`."""
    arguments = (numba.int64,) * function.__code__.co_argcount
    if not has_expected_internals():
        with _caching_in(folder / "public"):
            return numba.cfunc(numba.int64(*arguments), cache=True, **_PUBLIC_OPTIONS)(function)
    from numba.core.ccallback import CFunc

    compiled = CFunc(function, (arguments, numba.int64), {}, _PUBLIC_OPTIONS | _NO_REFERENCE_COUNTS)
    compiled._cache = _quick_cache(function, folder)
    compiled.compile()
    return compiled


@contextlib.contextmanager
def _caching_in(folder: Path) -> Iterator[None]:
    """Numba reads this setting as it makes a function's cache."""
    config: Any = numba.config
    before, config.CACHE_DIR = config.CACHE_DIR, str(folder)
    try:
        yield
    finally:
        config.CACHE_DIR = before


def _quick_cache(function: Callable[..., Any], folder: Path) -> Any:
    from numba.core.caching import FunctionCache

    with _caching_in(folder):
        cache: Any = FunctionCache(function)
    cache._cache_file = _CheckedFiles(folder, function)

    def save(signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):  # a full disk costs only the next compilation
            cache._save_overload(signature, compiled)

    cache.load_overload, cache.save_overload = cache._load_overload, save
    return cache


class _CheckedFiles:
    """In place of Numba's index and data files, which need a lock and are trusted blindly.

    Each signature has a file of its own, which starts with a checksum and is replaced whole. A
    damaged one counts as missing, so its function is compiled again.
    """

    def __init__(self, folder: Path, function: Callable[..., Any]) -> None:
        self._folder, self._code = folder, function.__code__

    def _path(self, key: Any) -> Path:
        code, versions = self._code, (numba.__version__, sys.implementation.cache_tag)
        identity = repr((key, code.co_firstlineno, versions)).encode()
        digest = hashlib.sha256(identity + Path(code.co_filename).read_bytes()).hexdigest()
        return self._folder / f"{code.co_name}-{digest[:16]}"

    def load(self, key: Any) -> Any:
        try:
            stored = self._path(key).read_bytes()
        except OSError:
            return None
        checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        if hashlib.sha256(content).digest() != checksum:
            return None
        stored_key, compiled = pickle.loads(content)
        return compiled if stored_key == key else None

    def save(self, key: Any, compiled: Any) -> None:
        from numba.core.serialize import dumps

        content = dumps((key, compiled))
        self._folder.mkdir(parents=True, exist_ok=True)
        draft = self._folder / f"{uuid.uuid4().hex}.draft"
        try:
            draft.write_bytes(hashlib.sha256(content).digest() + content)
            draft.replace(self._path(key))
        finally:
            draft.unlink(missing_ok=True)


def _plain(kind: Any) -> Any:
    if isinstance(kind, (numba.types.Tuple, numba.types.UniTuple)):
        return numba.types.BaseTuple.from_types([_plain(part) for part in kind])
    return numba.types.unliteral(kind)
