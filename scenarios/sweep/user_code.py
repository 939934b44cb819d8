"""The user's Python, held by value, so that every run has the same wherever and whenever it runs.

Plugins and the user's modules go to a worker as text, which it runs. A function that a script or a
notebook has registered goes as it is in memory, since no worker runs the script.
"""

import contextlib
import functools
import io
import pickle
import sys
import threading
import uuid
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle

from qroute.controlplane.own_controller import catalogue as controllers
from qroute.controlplane.paths import catalogue as algorithms
from qroute.controlplane.planner import catalogue as planners
from qroute.controlplane.plugins import Plugin, load_installed, module_name, run_plugin
from qroute.scenarios.sweep import imports
from qroute.scenarios.sweep.fingerprints import fingerprint
from qroute.scenarios.sweep.imports import Module

_THIS_PROCESS = uuid.uuid4().hex


class Registered(NamedTuple):
    """A planner, a controller or an `Algorithm` of the user's."""

    kind: str
    name: str
    value: Any

    def register(self) -> None:
        """In place of any other with its name."""
        if self.kind == "algorithm":
            algorithms.register(self.value)
        elif self.kind == "controller":
            controllers.register(self.name, self.value)
        else:
            planners.register(self.name, self.value)


class Code(NamedTuple):
    """All that a worker needs of the user's code."""

    plugins: tuple[Plugin, ...] = ()
    modules: tuple[Module, ...] = ()
    pickled: tuple[bytes, ...] = ()  # each a `Registered`
    unsendable: tuple[str, ...] = ()  # why a function that the runs need is not among those
    fingerprint: str = ""
    process: str = _THIS_PROCESS  # where it was gathered, and is loaded already


def gather(
    plugins: Sequence[Plugin],
    planner_names: Iterable[str] = (),
    controller_names: Iterable[str] = (),
) -> Code:
    """These plugins, the user's functions among those named, and all that they import."""
    load_plugins(plugins)
    of_plugins = imports.follow(_imported_by(plugins))
    needed = registered(planner_names, controller_names)
    met: set[str] = set()
    in_memory = fingerprint(needed, met)
    found = imports.follow(met.union(_imported_by(plugins)))
    of_script = [module.name for module in found.modules if module not in of_plugins.modules]
    run_by_workers = {*map(module_name, plugins), *(module.name for module in of_plugins.modules)}
    pickled, unsendable = [], []
    for each in needed:
        try:
            pickled.append(_pickle(each, of_script))
        except pickle.PicklingError as error:
            is_run_there = getattr(each.value, "__module__", None) in run_by_workers
            if each.kind != "algorithm" and not is_run_there:
                what = f"the {each.kind} {each.name}"
                unsendable.append(f"{what} cannot be sent to a worker ({error})")
    texts = [plugin.source for plugin in plugins], [(m.name, m.source) for m in found.modules]
    identity = fingerprint([texts, found.libraries, in_memory])
    return Code(tuple(plugins), found.modules, tuple(pickled), tuple(unsendable), identity)


def registered(planner_names: Iterable[str], controller_names: Iterable[str]) -> list[Registered]:
    """The user's functions among these and, since one may call them, the user's algorithms."""
    names = [name for name in planner_names if not planners.is_built_in(name)]
    found = [Registered("planner", name, planners.planner_function(name)) for name in names]
    for name in controller_names:
        found.append(Registered("controller", name, controllers.controller_function(name)))
    if found:
        own = (each for each in algorithms.all_algorithms() if not each.compiled)
        found += [Registered("algorithm", each.name, each) for each in own]
    return found


def load_plugins(plugins: Sequence[Plugin]) -> None:
    """Run them here. A notebook's next sweep runs them again if a module of theirs was edited."""
    if _loaded.code:
        if any(map(_was_edited, _loaded.code.modules)):
            _loaded.forget()
        elif _loaded.code.plugins != tuple(plugins):
            run_plugin.cache_clear()
    _run(plugins)
    _loaded.code = Code(tuple(plugins), imports.follow(_imported_by(plugins)).modules)


@contextlib.contextmanager
def running(code: Code) -> Iterator[None]:
    """Within it, this process has that code, and no other version of it."""
    with _loaded.turn(code):
        _run(code.plugins)
        for pickled in code.pickled:  # anew, so that no run inherits the variables of another
            pickle.loads(pickled).register()
        yield


class _Loaded:
    """A cluster's worker outlives a sweep, and its threads may serve several sweeps at once."""

    def __init__(self) -> None:
        self.code: Code | None = None  # whose plugins and modules were last run
        self._in_use, self._users = Code(), 0
        self._importer = imports.Importer(())
        self._changed = threading.Condition()

    def forget(self) -> None:
        for module in self.code.modules if self.code else ():
            sys.modules.pop(module.name, None)
        run_plugin.cache_clear()

    @contextlib.contextmanager
    def turn(self, code: Code) -> Iterator[None]:
        """Threads with the same code run together, and any other waits for them."""
        with self._changed:
            self._changed.wait_for(lambda: not self._users or self._in_use == code)
            if not self._users:
                self._take_up(code)
            self._users += 1
        try:
            yield
        finally:
            with self._changed:
                self._users -= 1
                if not self._users:
                    sys.meta_path.remove(self._importer)
                    self._changed.notify_all()

    def _take_up(self, code: Code) -> None:
        if code.process != _THIS_PROCESS and code != self.code:
            self.forget()
            self.code = code
        self._in_use, self._importer = code, imports.Importer(code.modules)
        sys.meta_path.insert(0, self._importer)


_loaded = _Loaded()
_running_plugins = threading.Lock()


def _run(plugins: Sequence[Plugin]) -> None:
    with _running_plugins:
        load_installed()
        for plugin in plugins:
            run_plugin(plugin)


def _imported_by(plugins: Sequence[Plugin]) -> Iterator[str]:
    for plugin in plugins:
        yield from imports.named_in(compile(plugin.source, plugin.path, "exec"))
        yield from imports.held_by(module_name(plugin))


def _was_edited(module: Module) -> bool:
    with contextlib.suppress(OSError):
        return Path(module.path).read_bytes() != module.source
    return False


def _pickle(value: Registered, modules: Sequence[str]) -> bytes:
    """With what it uses of these modules, whose variables the script may have set.

    If that cannot be pickled, a worker imports them instead. Raises `PicklingError`.
    """
    with contextlib.suppress(pickle.PicklingError), _by_value(modules):
        return _Pickler.dumps(value)
    return _Pickler.dumps(value)


@contextlib.contextmanager
def _by_value(names: Sequence[str]) -> Iterator[None]:
    already = cloudpickle.list_registry_pickle_by_value()
    with contextlib.ExitStack() as undo:
        for name in sys.modules.keys() & set(names) - already:
            cloudpickle.register_pickle_by_value(sys.modules[name])
            undo.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        yield


class _Pickler(cloudpickle.Pickler):
    """cloudpickle sends only the name of a function under `functools.cache`, even a script's."""

    @classmethod
    def dumps(cls, value: object) -> bytes:
        text = io.BytesIO()
        try:
            cls(text).dump(value)
        except (TypeError, ValueError, RuntimeError) as error:
            raise pickle.PicklingError(str(error)) from None
        return text.getvalue()

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, functools._lru_cache_wrapper) and value.__module__ == "__main__":
            return _cached, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)
