"""What a `P4Switch` is given at each start: a program, and entries for its tables."""

from collections.abc import Mapping

from qroute.controlplane.entries.files import EntriesFile
from qroute.controlplane.entries.names import Names
from qroute.controlplane.entries.updates import apply, check_together
from qroute.controlplane.p4runtime.switches import Runtime
from qroute.p4src.loading import load_program
from qroute.scenarios.schemes.own.choice import SHORTEST_PATHS, choose
from qroute.support.errors import InputError, at


class Startup:
    """The arguments are as for `qroute.start`, but `entries` may also be one switch's files.

    They are read and checked now, so that a mistake is found before the network is built.
    """

    def __init__(self, switch: str, program: object, entries: object) -> None:
        if isinstance(entries, Mapping):
            entries = entries.get(switch)
        if entries == SHORTEST_PATHS:
            raise InputError(f"{SHORTEST_PATHS} need the whole network; give qroute.start the Topo")
        choice = choose(program, None if entries is None else {switch: entries})
        if not choice.program:
            raise InputError("entries need a program; give `program=`")
        self._source = choice.program.source
        self._program = load_program(self._source, choice.program.p4info)
        names = Names(self._program)
        files = map(EntriesFile, choice.entries.get(switch, ()))
        self._updates = [update for file in files for update in file.updates(names)]
        check_together(self._updates, names)

    async def install(self, runtime: Runtime) -> None:
        """Raises `InputError` for what the switch refuses."""
        with at(self._source):
            await runtime.load(self._program)
        await apply(runtime, self._updates)
