"""Which program and entries the user asks for, when a network runs P4 of their own.

Three sources have a say. The command line or the API outranks the scenario, and that outranks the
files that a `topology.json` or `p4app.json` names.
"""

import contextlib
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from qroute.model.parsing.topology import Topology
from qroute.p4src.compiler import example
from qroute.p4src.qroute import MAIN, SOURCES
from qroute.p4src.variant import SHIPPED, sources_at
from qroute.scenarios.own_controller import ControllerChoice, of_argument
from qroute.support.errors import InputError, at, unknown
from qroute.support.inputs import is_file

SHORTEST_PATHS = "shortest-paths"
Locator = Callable[..., contextlib.AbstractContextManager[None]]  # such as `Document.at`


class ProgramFiles(NamedTuple):
    """A `.p4` file, or p4c's JSON and perhaps its P4Info."""

    source: Path
    p4info: Path | None = None
    is_example: bool = False
    is_variant: bool = False  # QROUTE's program, or a copy of it


@dataclass(frozen=True)
class Choice:
    """What the user asks for. Paths are ready to open, and routers are checked later."""

    program: ProgramFiles | None = None
    programs: Mapping[str, ProgramFiles] = field(default_factory=dict)  # of single routers
    entries: Mapping[str, Sequence[Path]] = field(default_factory=dict)
    shortest_paths: bool = False  # for the routers that are not in `entries`
    controller: tuple[Sequence[str], Path] | None = None
    cpu_port: int | None = None
    # A coroutine goes with any scheme, and so says nothing of which is wanted.
    coroutine: ControllerChoice = field(default=ControllerChoice(), compare=False)

    @property
    def runs_qroute(self) -> bool:
        """Whether QROUTE's controller is wanted. A command in its place gets only the program."""
        if self.program and self.program.is_variant:
            return not self.controller
        return self == Choice()

    def over(self, other: "Choice") -> "Choice":
        """This, and what it leaves open from `other`."""
        return Choice(
            self.program or other.program,
            {**other.programs, **self.programs},
            self.entries if self.shortest_paths else {**other.entries, **self.entries},
            self.shortest_paths or other.shortest_paths,
            self.controller or (None if self.coroutine.given else other.controller),
            self.cpu_port or other.cpu_port,
            self.coroutine if self.controller else self.coroutine.over(other.coroutine),
        )


def choose(
    program: object = None,
    entries: object = None,
    controller: Any = None,
    *,
    programs: Mapping[str, object] | None = None,
    cpu_port: int | None = None,
    coroutine: ControllerChoice | None = None,
    folder: Path = Path(),
    locate: Locator = at,
) -> Choice:
    """From arguments or a scenario's keys of these names. Files are relative to `folder`."""
    with locate("program"):
        usual = None if program is None else _program_files(program, folder)
    others, files = {}, {}
    for router, given in (programs or {}).items():
        with locate("programs", router):
            others[router] = _program_files(given, folder)
    with locate("entries"):
        is_shortest_paths = isinstance(entries, str) and entries == SHORTEST_PATHS
        if not (entries is None or is_shortest_paths or isinstance(entries, Mapping)):
            raise InputError(f"give each router's file, as in {{s1: s1.json}}, or {SHORTEST_PATHS}")
    for router, given in entries.items() if isinstance(entries, Mapping) else ():
        with locate("entries", router):
            listed = given if isinstance(given, list | tuple) else [given]
            files[router] = [_file(name, folder) for name in listed]
    command = None
    with locate("controller"):
        if coroutine is None and (coroutine := of_argument(controller)):
            controller = None
        if controller is not None:
            from qroute.testbed.process import words_of

            command = words_of(controller), folder.absolute()
    coroutine = coroutine or ControllerChoice()
    return Choice(usual, others, files, is_shortest_paths, command, cpu_port, coroutine)


def _file(name: object, folder: Path) -> Path:
    if not isinstance(name, str | os.PathLike) or not str(name):
        raise InputError("it must be the name of a file")
    if not is_file(folder / name):
        raise InputError(f"there is no file {folder / name}")
    return folder / name


def _program_files(given: object, folder: Path) -> ProgramFiles:
    if isinstance(given, str) and (compiled := example(given)):
        return ProgramFiles(compiled, is_example=True)
    if isinstance(given, str | os.PathLike) and str(given):
        if sources := sources_at(folder / given) or (SOURCES if given == SHIPPED else None):
            return ProgramFiles(sources / MAIN, is_variant=True)
        if os.path.isdir(folder / given):
            cause = f"the folder {folder / given} has no p4src/{MAIN}"
            raise InputError(f"{cause}; name a file, or copy QROUTE there with `qroute variant`")
        if given == "ecmp:delay":
            raise InputError(f"{given} is one of QROUTE's planners, so give it as `planner`")
    if not isinstance(given, Mapping):
        return ProgramFiles(_file(given, folder))
    for key in given.keys() - {"json", "p4info"}:
        raise unknown("key", str(key), ("json", "p4info"))
    with at("json"):
        source = _file(given.get("json"), folder)
    with at("p4info"):
        return ProgramFiles(source, _file(given["p4info"], folder) if "p4info" in given else None)


def unused_by_qroute(topology: Topology) -> list[str]:
    """What to tell a user who runs QROUTE on a file that was written for another program."""
    app, hosts, notes = topology.application, topology.hosts or (), []
    if app and (app.program or any(s.program or s.entries for s in app.switches.values())):
        notes.append(
            "QROUTE runs here, so the program, entries and hosts' routes that the topology names "
            "are not used; to use them, give --program or `program:`"
        )
    elif app and (app.notes or any(host.setup and host.setup.routes for host in hosts)):
        notes.append("QROUTE runs here, and sets hosts up in its own way, not as the topology says")
    if slow := sum(host.link is not None for host in hosts):
        notes.append(f"hosts' links with a delay, loss or rate, which routes leave out: {slow:,}")
    return notes
