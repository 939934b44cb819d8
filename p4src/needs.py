"""What QROUTE's controller needs of a variant's program.

The controller was written for the shipped program, so that is the measure: whatever it offers the
control plane, a variant must offer too. Each function yields one sentence for each thing that is
amiss.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

from qroute.p4src.headers import SPARE, Headers, read_header
from qroute.p4src.program import Program
from qroute.p4src.qroute import SOURCES, qroute_program, read_constants, reasons_among
from qroute.p4src.schema import Field, Table
from qroute.support.errors import InputError

MOST_HEADER_BYTES = 240  # of the header and the stack: the room that the engine keeps for them
_FIXED_HEADERS = ("ethernet", "probe")  # the controller writes and reads these itself
# Nothing outside the program knows these.
_FREE_CONSTANTS = ("REPORT_GAP_US", "EXCESS_PRIORITY", "STANDING_US")
_UNCOUNTED = ("drop", "mark_to_drop", "clone", "resubmit", "recirculate", "truncate")


def lacks(program: Program) -> list[str]:
    """All that keeps the controller from working with a program; nothing if it can."""
    ours = qroute_program()
    checks = _headers, _ether_types, _emitted, _tables, _arrays, _digests
    return list(dict.fromkeys(fault for check in checks for fault in check(program, ours)))


def moved_constants(constants: Mapping[str, int], program: Program) -> list[str]:
    """The constants that the controller relies on and that have another value here."""
    ours = read_constants(SOURCES)
    faults = [
        f"the constant {name} is {constants[name]}, and must be {value}"
        for name, value in ours.items()
        if name not in _FREE_CONSTANTS and constants.get(name, value) != value
    ]
    drops, taken = program.schema.counters.get("drops"), {0: "none"} | reasons_among(ours)
    for name, index in constants.items():
        if name.startswith("DROP_") and name not in ours:
            if index in taken:
                faults.append(f"the constant {name} has the number of DROP_{taken[index].upper()}")
            elif drops and index >= drops.size:
                faults.append(f"counter drops: it has no cell for {name}; raise NUM_DROP_REASONS")
    return faults


def counts_its_drops(program: Program) -> bool:
    """Whether it drops, copies and rewrites hosts' packets only where the shipped program does."""
    return _unusual_acts(program) <= _unusual_acts(qroute_program())


def _unusual_acts(program: Program) -> Counter[str]:
    acts = Counter[str]()
    for primitive in _primitives(program):
        first = primitive["parameters"][0] if primitive["parameters"] else {}
        if primitive["op"].startswith(_UNCOUNTED):
            acts[primitive["op"]] += 1
        elif primitive["op"] == "assign" and first["type"] == "field":
            header, field = first["value"]
            if header in ("ipv4", "l4") or field == "mcast_grp":
                acts[f"{header}.{field}"] += 1
    return acts


def _primitives(program: Program) -> Iterator[dict[str, Any]]:
    return (primitive for action in program.json["actions"] for primitive in action["primitives"])


def _headers(program: Program, ours: Program) -> Iterator[str]:
    added_bytes = 0
    for name in (*Headers._fields, *_FIXED_HEADERS):
        try:
            header = read_header(program.json, name)
        except InputError as error:
            yield str(error)
            continue
        given, needed = header.widths(), read_header(ours.json, name).widths()
        if name in _FIXED_HEADERS:
            yield from _same(f"header {name}", "field", _in_bits(given), _in_bits(needed))
        else:
            del needed[SPARE]
            yield from _kept(f"header {name}", "field", _in_bits(given), _in_bits(needed))
            added_bytes += header.size_bytes
    if added_bytes > MOST_HEADER_BYTES:
        yield f"headers qroute and stack take {added_bytes} bytes; the limit is {MOST_HEADER_BYTES}"


def _ether_types(program: Program, ours: Program) -> Iterator[str]:
    for name in ("qroute", "probe"):
        for ether_type in _leading_to(ours, name) - _leading_to(program, name):
            yield f"the parser must extract the header {name} at EtherType {ether_type}"


def _leading_to(program: Program, header: str) -> set[str]:
    """The values on which the parser goes to a state that extracts a header."""
    states = program.json["parsers"][0]["parse_states"]
    extracting = {
        state["name"]
        for state in states
        for step in state["parser_ops"]
        if step["op"] == "extract" and step["parameters"][0]["value"] == header
    }
    ways = (way for state in states for way in state["transitions"])
    return {way["value"] for way in ways if way["next_state"] in extracting}


def _emitted(program: Program, ours: Program) -> Iterator[str]:
    """A variant may parse further into a host's packet, but puts no other header into a frame."""
    given, needed = (each.json["deparsers"][0]["order"] for each in (program, ours))
    if [name for name in given if name in needed] != needed:
        yield f"the deparser must emit the headers {', '.join(needed)}, in this order"
        return
    made = {
        primitive["parameters"][0]["value"]
        for primitive in _primitives(program)
        if primitive["op"] in ("add_header", "assign_header")
    }
    before_ip = given[: given.index("ipv4")]
    for name in given:
        if name not in needed and (name in before_ip or name in made):
            yield f"admission cannot count the new header {name}; put its fields into qroute_t"


def _tables(program: Program, ours: Program) -> Iterator[str]:
    for name, needed in ours.schema.tables.items():
        if name in program.schema.tables:
            yield from _table(program.schema.tables[name], needed)
        else:
            yield f"the table {name} is missing"


def _table(given: Table, needed: Table) -> Iterator[str]:
    """The controller's rows have the shipped table's columns and ids, so only the size is free.

    It checks each plan against that. Only the tables of ports must hold whatever comes.
    """
    place = f"table {needed.name}"
    yield from _same(place, "key", _shapes(given.keys), _shapes(needed.keys))
    actions = [dict.fromkeys(table.action_index, "") for table in (given, needed)]
    yield from _same(place, "action", *actions)
    for action in needed.actions:
        for own in (own for own in given.actions if own.name == action.name):
            shapes = _shapes(own.parameters), _shapes(action.parameters)
            yield from _same(f"action {action.name}", "parameter", *shapes)
            if own.id != action.id:
                yield f"action {action.name}: its id must be {action.id}, as without an @id"
            if own.default_only and not action.default_only:
                yield f"{place}: entries must be able to have the action {action.name}"
    if given.id != needed.id:
        yield f"{place}: its id must be {needed.id}, as without an @id"
    if given.default_action != needed.default_action:
        yield f"{place}: it needs `const default_action = {needed.default_action}`"
    if given.profile_id or given.info.get("isConstTable") or given.info.get("hasInitialEntries"):
        yield f"{place}: the controller fills it, so it can have no `entries` or `implementation`"
    if [key.name for key in needed.keys] == ["port"] and given.size < needed.size:
        yield f"{place}: its size is {given.size}, and must be {needed.size} or more"


def _arrays(program: Program, ours: Program) -> Iterator[str]:
    """Fewer meters only mean fewer policed flows, which the controller checks."""
    for kind in ("counter", "meter"):
        given, needed = (
            {info["preamble"]["name"]: info for info in each.p4info.get(f"{kind}s", ())}
            for each in (program, ours)
        )
        for name, info in needed.items():
            if name not in given:
                yield f"the {kind} {name} is missing"
                continue
            if given[name].get("spec") != info["spec"]:
                unit = info["spec"]["unit"].lower().replace("both", "packets_and_bytes")
                yield f"{kind} {name}: it must count {unit}"
            size = int(given[name].get("size", 0))
            if kind == "counter" and size < int(info["size"]):
                yield f"counter {name}: its size is {size}, and must be {info['size']} or more"


def _digests(program: Program, ours: Program) -> Iterator[str]:
    for name in ours.schema.digests:
        if name in program.schema.digests:
            yield from _same(
                f"digest {name}", "field", *(_members(p, name) for p in (program, ours))
            )
        else:
            yield f"the digest {name} is missing"


def _members(program: Program, struct: str) -> dict[str, str]:
    structs = program.p4info.get("typeInfo", {}).get("structs", {})
    types = {m["name"]: m["typeSpec"] for m in structs.get(struct, {}).get("members", ())}
    return _in_bits(
        {name: t.get("bitstring", {}).get("bit", {}).get("bitwidth") for name, t in types.items()}
    )


def _in_bits(widths: Mapping[str, int]) -> dict[str, str]:
    return {name: f"bit<{bits}>" for name, bits in widths.items()}


def _shapes(fields: list[Field] | tuple[Field, ...]) -> dict[str, str]:
    return {field.name: f"bit<{field.bits}> {field.kind.lower()}".strip() for field in fields}


def _kept(place: str, kind: str, given: dict[str, str], needed: dict[str, str]) -> Iterator[str]:
    """Each of the `needed` things must be there, with the same shape."""
    for name, shape in needed.items():
        if name not in given:
            yield f"{place}: the {kind} {name} is missing"
        elif given[name] != shape:
            yield f"{place}: the {kind} {name} is {given[name]}, and must be {shape}"


def _same(place: str, kind: str, given: dict[str, str], needed: dict[str, str]) -> Iterator[str]:
    """As `_kept`, but with no others, and in the same order."""
    yield from _kept(place, kind, given, needed)
    for name in (name for name in given if name not in needed):
        yield f"{place}: the controller does not know the {kind} {name}"
    if given.keys() == needed.keys() and list(given) != list(needed):
        yield f"{place}: its {kind}s must be in the order {', '.join(needed)}"
