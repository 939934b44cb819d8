"""What BMv2 reads in a program's JSON, and the engine would otherwise pass over.

An unknown primitive, operator or operand is refused where the compiler meets it. The parts here
are those that it would never look at.
"""

from collections.abc import Iterator
from typing import Any

from qroute.support.errors import InputError

Json = dict[str, Any]
NEWEST_FORMAT = (2, 24)  # of BMv2 1.15
# simple_switch finds these fields by another name, which p4c declares in `field_aliases`.
_ALIASED = {
    "intrinsic_metadata": (
        "ingress_global_timestamp",
        "egress_global_timestamp",
        "mcast_grp",
        "egress_rid",
        "priority",
    ),
    "queueing_metadata": ("enq_timestamp", "enq_qdepth", "deq_timedelta", "deq_qdepth", "qid"),
}


class UnsupportedError(InputError):
    """A program uses something that the engine would not run as BMv2 does."""

    def __init__(self, what: str) -> None:
        super().__init__(f"the engine does not support {what}")


def refuse_unsupported(json: Json) -> None:
    """Raise `UnsupportedError` for the first such part."""
    for find in (_other_targets, _other_metadata, _older_forms):
        for what in find(json):
            raise UnsupportedError(what)


def _other_targets(json: Json) -> Iterator[str]:
    version = tuple(json.get("__meta__", {}).get("version", NEWEST_FORMAT))
    if not (2,) <= version <= NEWEST_FORMAT:
        yield f"version {'.'.join(map(str, version))[:20]} of BMv2's JSON format"
    names = [header["name"] for header in json["headers"]]
    for architecture in ("psa", "pna"):
        if any(name.startswith(f"{architecture}_") and "_metadata" in name for name in names):
            yield f"the {architecture.upper()} architecture, only v1model"
    for instance in json.get("extern_instances", ()):
        yield f"the extern {instance['name']}, of type {instance['type']}"


def _other_metadata(json: Json) -> Iterator[str]:
    """The engine takes each of those fields from the standard metadata, under its own name."""
    types = {kind["name"]: kind["fields"] for kind in json["header_types"]}
    fields = {
        f"{header['name']}.{name}"
        for header in json["headers"]
        for name, *_ in types[header["header_type"]]
    }
    aliases = {alias: ".".join(field) for alias, field in json.get("field_aliases", ())}
    for group, names in _ALIASED.items():
        for name in names:
            alias, standard = f"{group}.{name}", f"standard_metadata.{name}"
            used = aliases.get(alias, alias if alias in fields else None)
            if used is None and standard in fields:
                yield f'{standard} without @alias("{alias}"), by which BMv2 finds it'
            elif used not in (None, standard):
                yield f"the field {used} in place of {standard}"


def _older_forms(json: Json) -> Iterator[str]:
    """p4c writes none of these for a P4_16 program."""
    for kind in json["header_types"]:
        if kind.get("length_exp"):
            yield f"the header {kind['name']}, whose length is an expression"
    for section in ("field_lists", "learn_lists"):
        for spec in json.get(section, ()):
            for element in spec["elements"]:
                if element["type"] not in ("field", "hexstr"):
                    yield f"a {element['type']} in the field list {spec.get('name', spec['id'])}"
    for pipeline in json["pipelines"]:
        for call in pipeline.get("action_calls", ()):
            yield f"the call {call['name']} among a control's action_calls"
        for table in pipeline["tables"]:
            kind = table.get("type", "simple")
            if kind not in ("simple", "indirect", "indirect_ws"):
                yield f"the table {table['name']}, of type {kind}"
            for part in ("act_prof_name", "default_entry", "entries") if kind != "simple" else ():
                if part in table:
                    yield f"{part} in the table {table['name']}, which has an action profile"
