"""Files of `simple_switch_CLI`'s commands, such as p4-utils' `sN-commands.txt`.

The commands are played on a model of an empty switch, which gives out handles as BMv2 does. What
they leave there becomes P4Runtime updates, so the same file serves every backend without Thrift.
"""

import functools
import inspect
import re
from collections.abc import Callable

from qroute.controlplane.entries.extern_commands import ReplicationCommands, StateCommands
from qroute.controlplane.entries.names import Names
from qroute.controlplane.entries.table_commands import TableCommands
from qroute.controlplane.entries.updates import Update
from qroute.support.errors import InputError, at, unknown

_COMMENT = re.compile(r"(^|\s)(#|//).*")
_ONLY_SHOWS = re.compile(
    r"show_\w+|get_time_\w+|\w+_(dump\w*|info|read|get|get_rates|num_entries|show_actions)|help"
)
_NO_DEFAULT = "P4Runtime cannot set the default of a table with an action profile"
_FIXED_HASH = "P4Runtime cannot change a hash's parameters"
_REFUSED = {
    "set_queue_rate": "a queue drains at its link's rate; give the link a bandwidth",
    "set_queue_depth": "a link's queue has a fixed length",
    "table_indirect_set_default": _NO_DEFAULT,
    "table_indirect_set_default_with_group": _NO_DEFAULT,
    "mc_set_lag_membership": "P4Runtime has no link aggregation groups",
    **dict.fromkeys(("set_crc16_parameters", "set_crc32_parameters"), _FIXED_HASH),
    "set_toeplitz_hash_key": _FIXED_HASH,
    **dict.fromkeys(("port_add", "port_remove"), "ports come from the topology"),
    **dict.fromkeys(("load_new_config_file", "swap_configs"), "the scenario names the program"),
    **dict.fromkeys(("write_config_to_file", "serialize_state"), "entries write no files"),
    "shell": "entries run no programs",
}
# The older names of the commands for action profiles. They name a table in place of its profile.
_BY_TABLE = re.compile(
    r"table_indirect_(\w+_(member|member_to_group|member_from_group)|(create|delete)_group)"
)


def read_commands(text: str, names: Names) -> tuple[list[Update], list[str]]:
    """The updates, and a note of each command that only shows something."""
    switch, notes = _Switch(names), []
    for number, line in enumerate(text.split("\n"), 1):
        if not (words := _COMMENT.sub("", line).split()):
            continue
        command, place = words.pop(0), f"line {number}"
        if _ONLY_SHOWS.fullmatch(command):
            notes.append(f"{place}: {command} changes nothing, and is left out")
        elif command == "reset_state":
            switch = _Switch(names)
        else:
            with at(place):
                switch.run(command, words, place)
    return [update for part in switch.parts for update in part], notes


class _Switch:
    def __init__(self, names: Names) -> None:
        self._names, tables = names, TableCommands(names)
        self.parts: tuple[TableCommands | ReplicationCommands | StateCommands, ...]
        self.parts = tables, ReplicationCommands(), StateCommands(names, tables)
        self._owners = {n: part for part in self.parts for n in vars(type(part)) if n[0] != "_"}

    def run(self, command: str, words: list[str], place: str) -> None:
        if command in _REFUSED:
            raise InputError(f"{command} is not supported: {_REFUSED[command]}")
        if (older := _BY_TABLE.fullmatch(command)) and words:
            command, words = f"act_prof_{older[1]}", [self._profile_of(words[0]), *words[1:]]
        if command not in self._owners:
            raise unknown("command", command[:80], self._owners)
        part = self._owners[command]
        part.place = place
        method = getattr(type(part), command)
        with at(command):
            _check_words(method, len(words))
            method(part, *words)

    def _profile_of(self, name: str) -> str:
        table = self._names.table(name)
        if not table.implementation_id:
            raise InputError(f"table {table.preamble.name} has no action profile")
        return str(self._names.by_id[table.implementation_id].preamble.name)


@functools.cache
def _check_words(method: Callable[..., None], count: int) -> None:
    signature = inspect.signature(method)
    try:
        signature.bind(*range(count + 1))
    except TypeError:
        _, *words = signature.parameters.values()
        usage = (w.name.upper() + "..." * (w.kind == w.VAR_POSITIONAL) for w in words)
        raise InputError(f"it takes {' '.join(usage)}") from None
