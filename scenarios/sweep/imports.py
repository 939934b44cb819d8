"""Finds the modules that the user's code imports, and serves them to a worker from their text.

A module is a *library* if it is part of Python, of qroute or of an installed package. A worker has
those already. Any other is the user's own.
"""

import contextlib
import dis
import functools
import hashlib
import importlib.metadata
import importlib.util
import sys
import types
from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib.abc import MetaPathFinder, SourceLoader
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import NamedTuple

_ALWAYS_THERE = {*sys.stdlib_module_names, "qroute"}
_PACKAGE_FOLDERS = {"site-packages", "dist-packages"}


class Module(NamedTuple):
    """One of the user's. It holds the file's text, so that it can run on another machine."""

    name: str
    path: str
    source: bytes
    folders: tuple[str, ...] | None  # where its submodules are, if it is a package


class Imports(NamedTuple):
    """All that some code imports, directly or through the user's modules."""

    modules: tuple[Module, ...]
    libraries: tuple[tuple[str, str], ...]  # each with what tells it from another version


def follow(names: Iterable[str]) -> Imports:
    """These modules, and what the user's among them import. It runs none of them."""
    modules, libraries = {}, {}
    waiting, seen = list(names), set()
    while waiting:
        name = waiting.pop()
        if name in seen or name.partition(".")[0] in _ALWAYS_THERE or not (spec := _find(name)):
            continue
        seen.add(name)
        if not is_users(spec):
            libraries[name] = _version(spec)
        elif module := _read(spec):
            modules[name] = module
            waiting += _imported_by(module, spec.parent)
    return Imports(tuple(sorted(modules.values())), tuple(sorted(libraries.items())))


def is_users(spec: ModuleSpec) -> bool:
    """Whether a module is Python source, or a folder of it, that is not part of a library."""
    if spec.name.partition(".")[0] in _ALWAYS_THERE:
        return False
    if spec.origin and not spec.origin.endswith(".py"):
        return False
    place = spec.origin or next(iter(spec.submodule_search_locations or ()), None)
    return bool(place) and not _is_installed(Path(str(place)), spec.name)


def named_in(code: types.CodeType, package: str | None = None) -> Iterator[str]:
    """What its import statements may load, even those inside functions."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for level, members, step in zip(steps, steps[1:], steps[2:], strict=False):
        if step.opname == "IMPORT_NAME":
            with contextlib.suppress(ImportError):  # relative, but outside a package
                name = importlib.util.resolve_name("." * level.argval + step.argval, package)
                yield name
                yield from (f"{name}.{member}" for member in members.argval or ())
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from named_in(constant, package)


def held_by(name: str) -> Iterator[str]:
    """The modules among a running module's variables, which `importlib` may have loaded."""
    variables = vars(sys.modules[name]) if name in sys.modules else {}
    for value in variables.values():
        if isinstance(value, types.ModuleType):
            yield value.__name__
        elif isinstance(value, types.FunctionType | type) and isinstance(value.__module__, str):
            yield value.__module__


class Importer(MetaPathFinder, SourceLoader):  # type: ignore[misc]
    """While it is in `sys.meta_path`, these modules come from their text and not from a disk."""

    def __init__(self, modules: Sequence[Module]) -> None:
        self._by_name = {module.name: module for module in modules}
        self._sources = {module.path: module.source for module in modules}

    def find_spec(self, fullname: str, path: object, target: object = None) -> ModuleSpec | None:
        """None leaves any other module to Python."""
        if not (module := self._by_name.get(fullname)):
            return None
        spec = ModuleSpec(fullname, self, origin=module.path)
        spec.has_location = True
        spec.submodule_search_locations = None if module.folders is None else list(module.folders)
        return spec

    def get_filename(self, fullname: str) -> str:
        """Where it was read, which errors name."""
        return self._by_name[fullname].path

    def get_data(self, path: str) -> bytes:
        """A module's text, or any other file of its package."""
        return self._sources[path] if path in self._sources else Path(path).read_bytes()


def _find(name: str) -> ModuleSpec | None:
    if name in sys.modules:
        return getattr(sys.modules[name], "__spec__", None)
    parent = name.rpartition(".")[0]
    with contextlib.suppress(ImportError, KeyError, ValueError):
        if not parent:
            return importlib.util.find_spec(name)
        if (package := _find(parent)) and package.submodule_search_locations:
            return PathFinder.find_spec(name, list(package.submodule_search_locations))
    return None


def _read(spec: ModuleSpec) -> Module | None:
    locations = spec.submodule_search_locations
    folders = None if locations is None else tuple(locations)
    if folders and not (spec.origin and Path(spec.origin).exists()):  # it has no __init__.py
        return Module(spec.name, str(Path(folders[0], "__init__.py")), b"", folders)
    with contextlib.suppress(OSError):
        return Module(spec.name, str(spec.origin), Path(str(spec.origin)).read_bytes(), folders)
    return None


def _imported_by(module: Module, package: str | None) -> list[str]:
    names = list(held_by(module.name))
    if parent := module.name.rpartition(".")[0]:
        names.append(parent)
    with contextlib.suppress(SyntaxError, ValueError):  # the run that imports it will say so
        names += named_in(compile(module.source, module.path, "exec"), package)
    return names


@functools.cache
def _is_installed(path: Path, name: str) -> bool:
    """pip leaves a record beside each package, also in a folder that `--target` names."""
    if _PACKAGE_FOLDERS & set(path.parts):
        return True
    depth = name.count(".") + (path.name == "__init__.py")
    return depth < len(path.parents) and any(path.parents[depth].glob("*.dist-info"))


def _version(spec: ModuleSpec) -> str:
    """Its package's version, and a hash of its own file in case that was edited in place."""
    packages = _packages().get(spec.name.partition(".")[0], ())
    words = sorted(map(importlib.metadata.version, packages))
    with contextlib.suppress(OSError):
        words.append(hashlib.sha256(Path(str(spec.origin)).read_bytes()).hexdigest())
    return " ".join(words)


@functools.cache
def _packages() -> Mapping[str, list[str]]:
    return importlib.metadata.packages_distributions()
