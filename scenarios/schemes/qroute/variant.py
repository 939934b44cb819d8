"""QROUTE with the program that a scenario names, and the entries for the tables that it adds."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from qroute.model.network import Network
from qroute.p4src.qroute import Variant, qroute_program, shipped
from qroute.p4src.variant import load_variant
from qroute.scenarios.schemes.own.choice import SHORTEST_PATHS, Choice, Locator
from qroute.support.errors import InputError, at
from qroute.testbed.schemes.qroute.scheme import QrouteScheme

if TYPE_CHECKING:
    from qroute.controlplane.entries.updates import Update


def chosen_variant(choice: Choice, locate: Locator = at) -> Variant:
    """For a choice that `runs_qroute`. Raises `InputError` for what only another program has."""
    if not choice.program:
        return shipped()
    unusable = {
        ("programs",): choice.programs and "under QROUTE, all routers run the same program",
        ("entries",): choice.shortest_paths and f"{SHORTEST_PATHS} are for ecmp.p4's tables",
        ("controller", "cpu_port"): choice.cpu_port and "QROUTE's CPU port is fixed",
    }
    for place, cause in unusable.items():
        if cause:
            with locate(*place):
                raise InputError(cause)
    return load_variant(choice.program.source.parent)


def qroute_scheme(
    choice: Choice, variant: Variant, network: Network, locate: Locator = at
) -> QrouteScheme:
    """With the `chosen_variant`, and the default planner and settings."""
    entries = {}
    for router, files in choice.entries.items():
        with locate("entries", router):
            index = network.index(str(router))
        entries[index] = _read_entries(files, variant)
    return QrouteScheme(variant=dataclasses.replace(variant, entries=entries))


def _read_entries(files: Sequence[Path], variant: Variant) -> "list[Update]":
    """They bring in protobuf and gRPC, which are slow to import."""
    from qroute.controlplane.entries.files import EntriesFile
    from qroute.controlplane.entries.names import Names
    from qroute.controlplane.entries.updates import check_together

    names, ours = Names(variant.program), qroute_program().schema
    updates = [update for path in files for update in EntriesFile(path).updates(names)]
    taken = {table.id: name for name, table in ours.tables.items()}
    taken |= {meter.id: name for name, meter in ours.meters.items()}
    for place, message in updates:
        entity = message.entity
        if name := taken.get(entity.table_entry.table_id or entity.meter_entry.meter_id):
            cause = f"QROUTE's controller writes {name}; entries are for what a variant adds"
            raise InputError(cause).at(place)
    check_together(updates, names)
    return updates
