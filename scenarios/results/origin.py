"""How a run was asked for, so that it can be made again: `origin.json` in the folder of one on sim.

It holds names and hashes. Reading it runs nothing, and neither does loading its scenario: the
plugins that it lists are there only so that the user can be asked for them.
"""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qroute.controlplane.plugins import Plugin
from qroute.model.sources import Source
from qroute.model.writers import save
from qroute.scenarios.loader import load_scenario, mapping_text, scenario_from_mapping
from qroute.scenarios.results.run_folder import ORIGIN, read_stored
from qroute.scenarios.scenario import Scenario
from qroute.scenarios.schemes.own.choice import choose
from qroute.scenarios.sweep.settings import overrides_of
from qroute.support.errors import InputError
from qroute.support.inputs import Inputs, holding

_VERSION = 1
NOT_KEPT = True  # in place of a controller that was given as a function


@dataclass(frozen=True)
class Origin:
    """A scenario's file or keys, and the options that were given with it."""

    scenario: str | os.PathLike[str] | Mapping[str, Any]
    settings: Mapping[str, str] = field(default_factory=dict)
    seed: int | None = None
    program: Any = None
    entries: Any = None
    planner: str | None = None
    protect: str | None = None
    plugins: Mapping[str, str] = field(default_factory=dict)  # each file's hash
    files: Sequence[Path] = ()  # all that were read for the scenario
    folder: Path = Path()  # that the names of files are relative to
    controller: Any = None  # as `qroute.run` takes it

    def load(self, *, as_flags: bool = False) -> Scenario:
        """The scenario with its options. With `as_flags`, errors name the command line's."""
        choice = choose(self.program, self.entries, self.controller, folder=self.folder)
        overrides = overrides_of(self.settings, self.seed, as_flags=as_flags)
        if isinstance(self.scenario, Mapping):
            loaded = scenario_from_mapping(self.scenario, choice, overrides, self.folder)
        else:
            loaded = load_scenario(Source(os.fspath(self.scenario), self.folder), choice, overrides)
        return loaded.with_planning(self.planner, self.protect)


@contextlib.contextmanager
def noting_files() -> Iterator[list[Path]]:
    """After the block, the list has each file that a scenario's readers looked at within it."""
    inputs: Inputs = {}
    files: list[Path] = []
    with holding(inputs):
        yield files
    files += [argument for key in inputs for argument in key if isinstance(argument, Path)]


def plugin_hashes(plugins: Iterable[Plugin]) -> dict[str, str]:
    """By each one's file."""
    return {each.path: hashlib.sha256(each.source.encode()).hexdigest() for each in plugins}


def save_origin(run: Path, origin: Origin, scenario: Scenario) -> None:
    """Write `origin.json` into a run's folder, before the run."""
    paths = [*origin.files, *map(Path, scenario.bandwidth_traces())]
    files = {str(path): file_hash(path) for path in dict.fromkeys(paths)}
    content = vars(origin) | {"files": {name: found for name, found in files.items() if found}}
    if isinstance(origin.scenario, Mapping):
        content["scenario"] = json.loads(mapping_text(origin.scenario))
    try:
        json.dumps(origin.controller, allow_nan=False)
    except (TypeError, ValueError):
        content["controller"] = NOT_KEPT
    # The second still holds after the run's folder has been moved together with its inputs.
    content["folder"] = [origin.folder.resolve(), os.path.relpath(origin.folder, run.resolve())]
    save(run / ORIGIN, json.dumps({"version": _VERSION} | content, indent=1, default=_plain))


def _plain(value: Any) -> object:
    return dict(value) if isinstance(value, Mapping) else os.fspath(value)


def load_origin(run: Path) -> Origin:
    """Raises `InputError` if any file that the run read is gone or has changed.

    Call it within `run_folder.reading`.
    """
    content = dict(read_stored(run / ORIGIN, _VERSION))
    del content["version"]
    hashes, (absolute, relative) = content.pop("files"), content.pop("folder")
    for folder in ((run / relative).resolve(), Path(absolute)):
        changed = [folder / name for name in hashes if file_hash(folder / name) != hashes[name]]
        if not changed:
            break
    else:
        fault = "has changed" if os.path.exists(changed[0]) else "has gone"
        raise InputError(
            f"{run}: {changed[0]} {fault} since this run; put it back, or run the scenario again"
        )
    origin = Origin(**content, folder=folder)
    if isinstance(name := origin.scenario, str) and not os.path.isfile(Source(name, folder).path):
        raise InputError(f"{run}: its scenario came from {name}, which cannot be read again")
    return origin


def file_hash(path: Path) -> str | None:
    """None for what is no regular file, such as a pipe."""
    with contextlib.suppress(OSError):
        if os.path.isfile(path):
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return None
