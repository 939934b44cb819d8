"""Checks that a P4Info describes its program, in the parts that only P4Runtime uses.

The pipeline itself checks tables' keys and actions, and indirect counters and meters.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

from qroute.controlplane.p4runtime.codec import EntryError
from qroute.controlplane.p4runtime.config import p4info_of
from qroute.p4src.program import Program, well_formed
from qroute.support.errors import InputError
from qroute.testbed.engine.p4runtime.handlers.data import DataType

_KINDS = ("tables", "action_profiles", "counters", "meters", "registers", "value_sets", "digests")


@functools.lru_cache(maxsize=8)
def check_p4info(program: Program) -> None:
    """Raises `InputError` for the first thing that is not so in the JSON."""
    p4info = p4info_of(program)
    with well_formed("P4Info"):
        for kind in _KINDS:
            preambles = [thing.preamble for thing in getattr(p4info, kind)]
            ids, names = {p.id for p in preambles} - {0}, {p.name for p in preambles}
            if not len(preambles) == len(ids) == len(names):
                raise InputError(f"each of its {kind} needs an id and a name of its own")
        for what in (*_wrong_tables(p4info, program.json), *_wrong_externs(p4info, program.json)):
            raise InputError(f"{what} is not so in the JSON; compile both files together")


def _wrong_tables(p4info: Any, json: dict[str, Any]) -> Iterator[str]:
    specs = {spec["name"]: spec for pipeline in json["pipelines"] for spec in pipeline["tables"]}
    counted = {counter.get("binding") for counter in json.get("counter_arrays", ())}
    profiles = {profile.preamble.id: profile for profile in p4info.action_profiles}
    for table in p4info.tables:
        name, number = table.preamble.name, table.preamble.id
        spec = specs[name]
        if any(c.direct_table_id == number for c in p4info.direct_counters) and name not in counted:
            yield f"the direct counter of {name}"
        has_meter = any(meter.direct_table_id == number for meter in p4info.direct_meters)
        if has_meter and not spec.get("direct_meters"):
            yield f"the direct meter of {name}"
        if table.idle_timeout_behavior and not spec.get("support_timeout"):
            yield f"the idle timeout of {name}"
        if table.implementation_id:
            profile = profiles.get(table.implementation_id)
            if profile is None or profile.with_selector != (spec["type"] == "indirect_ws"):
                yield f"the action profile of {name}"


def _wrong_externs(p4info: Any, json: dict[str, Any]) -> Iterator[str]:
    def data_type(info: Any) -> DataType:
        return DataType(info.preamble.name, info.type_spec, p4info.type_info)

    registers = {r["name"]: (r["size"], [r["bitwidth"]]) for r in json.get("register_arrays", ())}
    for info in p4info.registers:
        with contextlib.suppress(EntryError):  # such a type is refused when it is used
            if registers.get(info.preamble.name) != (info.size, data_type(info).widths):
                yield f"the register {info.preamble.name}"
    value_sets = {v["name"]: v["compressed_bitwidth"] for v in json.get("parse_vsets", ())}
    for info in p4info.value_sets:
        widths = [field.bitwidth for field in info.match]
        if value_sets.get(info.preamble.name) != sum(widths) or min(widths, default=0) < 1:
            yield f"the value set {info.preamble.name}"
    for info in p4info.digests:
        lists = (each for each in json.get("learn_lists", ()) if each["name"] == info.preamble.name)
        with contextlib.suppress(EntryError):
            if any(len(each["elements"]) != len(data_type(info).widths) for each in lists):
                yield f"the digest {info.preamble.name}"
