"""A name for a sweep's inputs that is the same in every process, and changes when they do.

A hash of their pickle would not do. Python orders a set of strings anew in each process, and the
pickle of a function has either its name alone, or also the place where it happens to stand.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import random
import sys
import types
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from qroute.scenarios.sweep import imports

_DIGITS = 16
_QROUTE = Path(__file__).parents[2]
_SEEDED_BY_EACH_PROCESS = random.choice.__self__, np.random.choice.__self__  # type: ignore[attr-defined]
_SCALARS = {int, float, bool, bytes, type(None)}
_CONTAINERS = {tuple, list, dict}
_DEFINITIONS = (types.FunctionType, type, types.ModuleType)
# What Python itself puts into a class or a module, and may differ between two equal ones.
_BOOKKEEPING = {
    *("__dict__", "__weakref__", "__slotnames__", "__firstlineno__", "_abc_impl"),
    *("__builtins__", "__cached__", "__file__", "__loader__", "__path__", "__spec__"),
}


def fingerprint(value: object, modules: set[str] | None = None) -> str:
    """The user's functions count with their code, and the variables that they use.

    What cannot be pickled, such as a lock, counts only by its type. `modules` gets the name of
    each module that it meets, or that one of those functions imports.
    """
    return _Describer(set() if modules is None else modules, ()).digest(value)


@functools.cache
def of_qroute() -> str:
    """That of qroute's own source, since a version's number stays the same between releases."""
    digest = hashlib.sha256()
    walk = os.walk(_QROUTE, followlinks=True)
    for path in sorted(Path(folder, name) for folder, _, names in walk for name in names):
        if path.suffix in (".py", ".p4") and not path.name.startswith("."):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:_DIGITS]


class _Describer(cloudpickle.Pickler):
    """It writes a pickle that is only hashed, and could not be loaded."""

    def __init__(self, modules: set[str], open_sets: Sequence[int]) -> None:
        self._text = io.BytesIO()
        self._modules, self._open_sets = modules, open_sets
        super().__init__(self._text, protocol=4)

    def digest(self, value: object) -> str:
        self.dump(value)
        return hashlib.sha256(self._text.getvalue()).hexdigest()[:_DIGITS]

    def persistent_id(self, value: Any) -> bytes | None:
        """What stands for a value that needs no more, or None."""
        kind = type(value)
        if kind in _SCALARS or kind in _CONTAINERS:
            return None
        if kind is str:  # whether two equal ones are the same object must not matter
            return b"str " + value.encode(errors="surrogatepass")
        if kind in (set, frozenset):
            return f"set {self._members(value)}".encode()
        if isinstance(value, _DEFINITIONS):
            module = value.__name__ if isinstance(value, types.ModuleType) else value.__module__
            self._modules.add(str(module))
            if not (_is_users(module) or _has_no_name(value)):
                return f"{module}:{getattr(value, '__qualname__', '')}".encode()
        return None

    def reducer_override(self, value: Any) -> Any:
        """Parts are given as the state, since only that may lead back to the value itself."""
        parts = self._parts(value)
        return NotImplemented if parts is None else (tuple, (), parts)

    def _members(self, members: set[Any]) -> list[str]:
        if id(members) in self._open_sets:  # a member leads back to it
            return []
        open_sets = (*self._open_sets, id(members))
        return sorted(_Describer(self._modules, open_sets).digest(member) for member in members)

    def _parts(self, value: Any) -> tuple[Any, ...] | None:
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, types.CodeType):
            names = value.co_names, value.co_varnames, value.co_freevars
            return value.co_code, value.co_consts, value.co_exceptiontable, names
        if isinstance(value, type | types.ModuleType):
            members = [item for item in vars(value).items() if item[0] not in _BOOKKEEPING]
            return value.__name__, getattr(value, "__bases__", ()), members
        is_wrapper = "__wrapped__" in getattr(value, "__dict__", ())
        if is_wrapper and not _is_users(type(value).__module__):
            return (value.__wrapped__,)  # what `functools.cache` or Numba keeps does not matter
        if any(value is generator for generator in _SEEDED_BY_EACH_PROCESS):
            return (type(value),)
        if type(value) not in self.dispatch_table:
            try:
                value.__reduce_ex__(4)
            except (TypeError, ValueError, RuntimeError, pickle.PicklingError):
                return (type(value),)
        return None

    def _function(self, function: types.FunctionType) -> tuple[Any, ...]:
        """A library's closure, such as a decorator's, matters only for what it encloses."""
        enclosed = []
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # it is empty
                enclosed.append(cell.cell_contents)
        if function.__module__ in sys.modules and not _is_users(function.__module__):
            return function.__qualname__, enclosed
        code, variables = function.__code__, function.__globals__
        self._modules.update(imports.named_in(code, variables.get("__package__")))
        names = sorted(set(_names_in(code)) & variables.keys() - _BOOKKEEPING)
        used = [(name, variables[name]) for name in names]
        return code, function.__defaults__, function.__kwdefaults__, vars(function), enclosed, used


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)


def _has_no_name(value: object) -> bool:
    """Whether it is a function that its module and name do not tell from others."""
    if not isinstance(value, types.FunctionType):
        return False
    return bool(value.__closure__) or value.__module__ not in sys.modules


def _is_users(module: str | None) -> bool:
    """A script, a notebook and a plugin were not imported, and so have no `__spec__`."""
    if module is None or module == "__main__":
        return True
    if module not in sys.modules:
        return False
    spec = getattr(sys.modules[module], "__spec__", None)
    return imports.is_users(spec) if spec else "." not in module
