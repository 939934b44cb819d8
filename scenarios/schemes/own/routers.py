"""Loads the program and entries that each router gets, when a network runs the user's own P4.

It brings in protobuf and gRPC, which are slow to import, so the loader imports it only then.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePosixPath

from qroute.controlplane.entries.files import EntriesFile
from qroute.controlplane.entries.names import Names
from qroute.controlplane.entries.shortest_paths import ShortestPaths
from qroute.controlplane.entries.updates import Update, check_together
from qroute.controlplane.own_controller.catalogue import NONE
from qroute.model.addresses import CPU_PORT
from qroute.model.hosts import Attachment
from qroute.model.parsing.topology import Application, SwitchSettings, Topology
from qroute.p4src.loading import load_program
from qroute.p4src.variant import SHIPPED
from qroute.scenarios.schemes.own.choice import SHORTEST_PATHS, Choice, Locator, ProgramFiles
from qroute.support.errors import InputError, at
from qroute.support.inputs import is_file
from qroute.testbed.schemes.own.scheme import OwnRouter, OwnScheme


class Resolver:
    """Loads and checks what a `Choice` and a topology name. `notes` are for the user."""

    def __init__(
        self, choice: Choice, topology: Topology, hosts: Sequence[Attachment], locate: Locator = at
    ) -> None:
        self._network, self._hosts, self._locate = topology.network, hosts, locate
        self._app = topology.application or Application(Path(), None, {}, ())
        self.notes = list(self._app.notes)
        for key, routers in (("programs", choice.programs), ("entries", choice.entries)):
            for router in routers:
                with locate(key, router):
                    self._network.index(str(router))
        if choice.program and choice.program.is_example:  # the topology's files are for another
            self._leave_out_files()
            is_steered = choice.controller or choice.coroutine.given not in (None, NONE)
            if choice.program.source.stem == "ecmp" and not is_steered:
                choice = dataclasses.replace(choice, shortest_paths=True)
        elif choice.program and choice.program.source.stem == SHIPPED and not choice.controller:
            self.notes.append("QROUTE's controller does not run; for that, name a variant's folder")
        self._choice = choice
        self._load, self._names = functools.cache(load_program), functools.cache(Names)

    def resolve(self) -> OwnScheme:
        """Raises `InputError` with the file, the place and the cause."""
        files = {router: self._entries_files(router) for router in self._network.routers}
        programs, routers = self._programs(files), []
        for index, router in enumerate(self._network.routers):
            source, p4info, *_ = programs[router]
            program = self._load(source, p4info)
            names = self._names(program)
            entries = [update for file in files[router] for update in file.updates(names)]
            origins = [str(file.path) for file in files[router]]
            if self._choice.shortest_paths and router not in self._choice.entries:
                entries, origins = self._shortest_paths(index, source, names), [SHORTEST_PATHS]
            with at(router):
                check_together(entries, names)
            queues = self._settings(router).priority_queues
            routers.append(OwnRouter(source, program, entries, origins, queues))
        return OwnScheme(routers, self._cpu_port(), self._choice.controller)

    def _settings(self, router: str) -> SwitchSettings:
        return self._app.switches.get(router, SwitchSettings())

    def _leave_out_files(self) -> None:
        if any(settings.entries or settings.program for settings in self._app.switches.values()):
            self.notes.append("the programs and entries that the topology names are not used")
        self._app = dataclasses.replace(self._app, program=None, switches={})

    def _beside_topology(self, name: str) -> Path | None:
        """The tutorials' paths start in the exercise's folder, which may be the one above."""
        folder = self._app.path.parent
        places = folder / name, folder.resolve().parent / name
        return next((path for path in places if is_file(path)), None)

    def _entries_files(self, router: str) -> list[EntriesFile]:
        if router in self._choice.entries or self._choice.shortest_paths:
            return [EntriesFile(path) for path in self._choice.entries.get(router, ())]
        files = []
        for name in self._settings(router).entries:
            if not (path := self._beside_topology(name)):
                cause = f"there is no file {name} beside the topology, or in the folder above"
                raise InputError(cause).at(self._app.path.name, f"switches.{router}")
            files.append(EntriesFile(path))
        return files

    def _programs(self, files: Mapping[str, Sequence[EntriesFile]]) -> dict[str, ProgramFiles]:
        """The given program stands for the one of its name or, failing that, for the usual one.

        The usual program is that of the switches for which the topology names none. Their entries
        may say which it is.
        """
        given, named = self._choice.program, {}
        for router, its_files in files.items():
            in_entries = next(filter(None, (file.program_name() for file in its_files)), None)
            named[router] = self._settings(router).program or in_entries or self._app.program
        stem = given and _stem(given.source.name)
        is_named = any(name and _stem(name) == stem for name in named.values())
        has_usual = not all(self._settings(router).program for router in files)
        programs, replaced = {}, dict[tuple[str, Path], list[str]]()
        for router, name in named.items():
            is_usual = not (self._settings(router).program and has_usual)
            if router in self._choice.programs:
                programs[router] = self._choice.programs[router]
            elif given and (not name or _stem(name) == stem or (is_usual and not is_named)):
                programs[router] = given
            elif name:
                programs[router] = ProgramFiles(self._named_program(router, name))
                replaced.setdefault((name, programs[router].source), []).append(router)
            else:
                raise InputError(f"router {router!r} has no program; give --program or `program:`")
        for (name, source), routers in replaced.items():
            if given or source.name != PurePosixPath(name).name:
                self.notes.append(f"{source} runs on {', '.join(routers)}, whose files name {name}")
        return programs

    def _named_program(self, router: str, name: str) -> Path:
        """The tutorials name what their Makefile builds, which need not have run."""
        source = f"{_stem(name)}.p4"
        if not (path := self._beside_topology(name) or self._beside_topology(source)):
            raise InputError(
                f"the files of router {router!r} name the program {name}, but neither that nor "
                f"{source} is beside the topology; give it under `programs:` in a scenario"
            )
        return path

    @functools.cached_property
    def _paths(self) -> ShortestPaths:
        return ShortestPaths(self._network, self._hosts)

    def _shortest_paths(self, router: int, source: Path, names: Names) -> list[Update]:
        with self._locate("entries"), at(f"{SHORTEST_PATHS} are for ecmp.p4's tables", source.name):
            return list(self._paths.updates(router, names))

    def _cpu_port(self) -> int:
        named = {settings.cpu_port for settings in self._app.switches.values()} - {None}
        if len(named) > 1 and not self._choice.cpu_port:
            raise InputError(
                "the switches have different CPU ports, and a network has one; "
                "choose it in a scenario, with `controller: {cpu_port: N}`"
            )
        port = self._choice.cpu_port or next(iter(named), None) or CPU_PORT
        network = self._network
        users = [*network.src[network.port == port], *network.dst[network.peer_port == port]]
        users += [host.router for host in self._hosts if host.port == port]
        if users:
            raise InputError(f"the CPU port, {port}, has a link at {network.routers[users[0]]!r}")
        return port


def _stem(name: str) -> str:
    """`basic`, for `build/basic.json` or `basic.p4`."""
    return PurePosixPath(name).stem.removesuffix(".p4")
