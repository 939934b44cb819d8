"""Derives a P4Info from BMv2's JSON, for programs and tables that come without one."""

import copy
from collections.abc import Iterable
from typing import Any

Json = dict[str, Any]
# The first byte of an id says what it is the id of.
_ACTION, _TABLE, _VALUE_SET, _PROFILE, _COUNTER, _DIRECT_COUNTER = 1, 2, 3, 0x11, 0x12, 0x13
_METER, _DIRECT_METER, _REGISTER, _DIGEST = 0x14, 0x15, 0x16, 0x17
_KINDS = {"exact": "EXACT", "valid": "EXACT", "lpm": "LPM", "ternary": "TERNARY", "range": "RANGE"}


def derive_p4info(json: Json) -> Json:
    """The JSON keeps no packet-in or packet-out headers, and no types."""
    tables, actions = [], dict[int, Json]()
    for pipeline in json["pipelines"]:
        for spec in pipeline["tables"]:
            if spec["key"] or not spec.get("default_entry", {}).get("action_entry_const"):
                table, its_actions = describe_table(json, spec)
                tables.append(table)
                actions |= its_actions
    counters, meters = json.get("counter_arrays", ()), json.get("meter_arrays", ())
    info = {
        "pkgInfo": {"arch": "v1model"},
        "tables": tables,
        "actions": list(actions.values()),
        "actionProfiles": list(_profiles(json, tables)),
        "counters": [_array(_COUNTER, c, "BOTH") for c in counters if not c.get("is_direct")],
        "meters": [_array(_METER, m, m["type"].upper()) for m in meters if not m.get("is_direct")],
        "directCounters": list(_direct(_DIRECT_COUNTER, counters, tables)),
        "directMeters": list(_direct(_DIRECT_METER, meters, tables)),
        "registers": [
            _named(_REGISTER, r) | {"size": r["size"], "typeSpec": _bits(r["bitwidth"])}
            for r in json.get("register_arrays", ())
        ],
        "valueSets": [_value_set(spec) for spec in json.get("parse_vsets", ())],
        "digests": [_digest(json, spec) for spec in json.get("learn_lists", ())],
    }
    return {section: content for section, content in info.items() if content}


def lacks_widths(p4info: Json) -> bool:
    """p4c gives none to a key or a parameter of type `error`."""
    return any("bitwidth" not in field for fields in _fields(p4info).values() for field in fields)


def with_widths(p4info: Json, json: Json) -> Json:
    """A copy that has the JSON's widths where it had none."""
    filled, known = copy.deepcopy(p4info), _fields(derive_p4info(json))
    for owner, fields in _fields(filled).items():
        for field, other in zip(fields, known.get(owner, ()), strict=False):
            field.setdefault("bitwidth", other["bitwidth"])
    return filled


def _fields(p4info: Json) -> dict[tuple[str, str], list[Json]]:
    return {
        (section, each["preamble"]["name"]): each.get(part, [])
        for section, part in (("tables", "matchFields"), ("actions", "params"))
        for each in p4info.get(section, ())
    }


def describe_table(json: Json, spec: Json) -> tuple[Json, dict[int, Json]]:
    """A table's part of P4Info, and its actions' by id."""
    ids = set(spec["action_ids"])
    own = {action["id"]: action["name"] for action in json["actions"] if action["id"] in ids}
    first = {action["name"]: action for action in reversed(json["actions"])}  # p4c repeats them
    actions = {number: _action(first[own[number]]) for number in spec["action_ids"]}
    keys = [
        {
            "id": number,
            "name": key.get("name") or ".".join(_target(key)),
            "bitwidth": field_bits(json, *_target(key)),
            "matchType": _KINDS[key["match_type"]],
        }
        for number, key in enumerate(spec["key"], 1)
    ]
    info = _named(_TABLE, spec) | {
        "matchFields": keys,
        "actionRefs": [{"id": action["preamble"]["id"]} for action in actions.values()],
        "size": max(spec["max_size"], len(spec.get("entries", ()))),
    }
    if (default := spec.get("default_entry", {})).get("action_const"):
        info["constDefaultActionId"] = actions[default["action_id"]]["preamble"]["id"]
    if "entries" in spec:
        info["isConstTable"] = True
    if spec.get("support_timeout"):
        info["idleTimeoutBehavior"] = "NOTIFY_CONTROL"
    if spec["type"] != "simple":
        profiles = {p["name"]: p for each in json["pipelines"] for p in each["action_profiles"]}
        profile = _named(_PROFILE, profiles[spec["action_profile"]])
        info["implementationId"] = profile["preamble"]["id"]
    return info, {action["preamble"]["id"]: action for action in actions.values()}


def field_bits(json: Json, header: str, field: str) -> int:
    """A field's width."""
    if field == "$valid$":
        return 1
    kind = {each["name"]: each["header_type"] for each in json["headers"]}[header]
    fields = {each["name"]: each["fields"] for each in json["header_types"]}[kind]
    return int({name: bits for name, bits, *_ in fields}[field])


def _target(key: Json) -> list[str]:
    return [key["target"], "$valid$"] if key["match_type"] == "valid" else key["target"]


def _named(kind: int, spec: Json) -> Json:
    name = spec["name"]
    return {"preamble": {"id": kind << 24 | spec["id"] + 1, "name": name, "alias": name}}


def _action(spec: Json) -> Json:
    parameters = [
        {"id": number, "name": parameter["name"], "bitwidth": parameter["bitwidth"]}
        for number, parameter in enumerate(spec["runtime_data"], 1)
    ]
    return _named(_ACTION, spec) | {"params": parameters}


def _bits(width: int) -> Json:
    return {"bitstring": {"bit": {"bitwidth": width}}}


def _array(kind: int, spec: Json, unit: str) -> Json:
    return _named(kind, spec) | {"spec": {"unit": unit}, "size": spec["size"]}


def _direct(kind: int, specs: Iterable[Json], tables: list[Json]) -> Iterable[Json]:
    by_name = {table["preamble"]["name"]: table for table in tables}
    for spec in specs:
        if spec.get("is_direct") and (table := by_name.get(spec["binding"])):
            named, unit = _named(kind, spec), spec.get("type", "both").upper()
            table.setdefault("directResourceIds", []).append(named["preamble"]["id"])
            yield named | {"spec": {"unit": unit}, "directTableId": table["preamble"]["id"]}


def _profiles(json: Json, tables: list[Json]) -> Iterable[Json]:
    for pipeline in json["pipelines"]:
        for spec in pipeline.get("action_profiles", ()):
            named = _named(_PROFILE, spec)
            users = [t for t in tables if t.get("implementationId") == named["preamble"]["id"]]
            yield named | {
                "tableIds": [table["preamble"]["id"] for table in users],
                "withSelector": "selector" in spec,
                "size": spec.get("max_size", 0),
            }


def _value_set(spec: Json) -> Json:
    match = {"id": 1, "bitwidth": spec["compressed_bitwidth"], "matchType": "EXACT"}
    return _named(_VALUE_SET, spec) | {"match": [match], "size": spec.get("max_size", 1024)}


def digest_widths(json: Json, spec: Json) -> list[int]:
    """Of the fields of one of the JSON's `learn_lists`."""
    return [
        field_bits(json, *each["value"]) if each["type"] == "field" else int(each["bitwidth"])
        for each in spec["elements"]
    ]


def _digest(json: Json, spec: Json) -> Json:
    members = [_bits(width) for width in digest_widths(json, spec)]
    return _named(_DIGEST, spec) | {"typeSpec": {"tuple": {"members": members}}}
