"""Lets a program on BMv2 see the queues of its links.

BMv2's own queues stay empty, since it sends at once and the links queue the frames afterwards. So a
link sends its switch a *report* whenever its queue changes, on a port that nothing else uses. A
program that reads queue depths gets three steps that P4Info does not show: its parser and ingress
store each report in registers, and egress begins by copying them into `standard_metadata`.
"""

import json
from typing import Any

from qroute.testbed.links.reports import REPORT_BITS

Json = dict[str, Any]
_HIDDEN = "qroute$queue"  # no P4 name has a dollar sign
_PORTS, _DROP_PORT = 512, 511
# The fields of `standard_metadata` that are filled in, and the field of the report that each gets.
_FILLED = {"enq_qdepth": "depth", "deq_qdepth": "depth", "deq_timedelta": "wait_us"}
_READERS = ("actions", "pipelines", "calculations", "checksums", "field_lists", "learn_lists")


def with_queue_depths(bmv2_json: bytes, report_port: int) -> bytes | None:
    """The program with the three steps. None if it reads no depth, or is for BMv2 to refuse."""
    try:
        program = json.loads(bmv2_json)
        if not any(_reads_a_depth(program.get(section)) for section in _READERS):
            return None
        pipelines = {pipeline["name"]: pipeline for pipeline in program["pipelines"]}
        _declare(program)
        _parse_reports(program["parsers"][0], report_port)
        _store_reports(program, pipelines["ingress"])
        _fill_in_metadata(program, pipelines["egress"])
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return None
    return json.dumps(program).encode()


def _reads_a_depth(node: Any) -> bool:
    if isinstance(node, dict):
        return any(map(_reads_a_depth, node.values()))
    if isinstance(node, list):
        is_depth = any(node == ["standard_metadata", name] for name in _FILLED)
        return is_depth or any(map(_reads_a_depth, node))
    return False


def _add(section: list[Json], name: str, among: list[Json] | None = None, **content: Any) -> Json:
    """Append a hidden object, with an id that no other of its section, or of `among`, has."""
    taken = (other["id"] for other in (section if among is None else among))
    section.append({"name": f"{_HIDDEN}.{name}", "id": max(taken, default=-1) + 1, **content})
    return section[-1]


def _of_report(field: str) -> Json:
    return {"type": "field", "value": [f"{_HIDDEN}.report", field]}


def _standard(field: str) -> Json:
    return {"type": "field", "value": ["standard_metadata", field]}


def _register(field: str) -> Json:
    return {"type": "register_array", "value": f"{_HIDDEN}.{field}"}


def _constant(value: int) -> Json:
    return {"type": "hexstr", "value": hex(value)}


def _step(op: str, *parameters: Json) -> Json:
    return {"op": op, "parameters": list(parameters)}


def _declare(program: Json) -> None:
    fields = [[name, bits, False] for name, bits in REPORT_BITS.items()]
    kind = _add(program["header_types"], "report_t", fields=fields)
    _add(program["headers"], "report", header_type=kind["name"], metadata=False, pi_omit=True)
    for field in sorted(set(_FILLED.values())):
        registers = program.setdefault("register_arrays", [])
        _add(registers, field, size=_PORTS, bitwidth=REPORT_BITS[field])


def _parse_reports(parser: Json, report_port: int) -> None:
    def otherwise(state: str | None) -> Json:
        return {"type": "default", "value": None, "mask": None, "next_state": state}

    states = parser["parse_states"]
    extract = _step("extract", {"type": "regular", "value": f"{_HIDDEN}.report"})
    report = _add(
        states, "parse", parser_ops=[extract], transition_key=[], transitions=[otherwise(None)]
    )
    from_the_link = otherwise(report["name"]) | {"type": "hexstr", "value": f"{report_port:#06x}"}
    start = _add(
        states,
        "start",
        parser_ops=[],
        transition_key=[_standard("ingress_port")],
        transitions=[from_the_link, otherwise(parser["init_state"])],
    )
    parser["init_state"] = start["name"]


def _in_all_pipelines(program: Json, section: str) -> list[Json]:
    return [node for pipeline in program["pipelines"] for node in pipeline[section]]


def _add_table(program: Json, pipeline: Json, steps: list[Json], then: str | None) -> str:
    """A table without keys, which is how p4c runs plain statements. Returns its name."""
    action = _add(program["actions"], pipeline["name"], runtime_data=[], primitives=steps)
    table = _add(
        pipeline["tables"],
        f"{pipeline['name']}_table",
        among=_in_all_pipelines(program, "tables"),
        key=[],
        match_type="exact",
        type="simple",
        max_size=1,
        with_counters=False,
        support_timeout=False,
        direct_meters=None,
        action_ids=[action["id"]],
        actions=[action["name"]],
        base_default_next=then,
        next_tables={action["name"]: then},
        default_entry={
            "action_id": action["id"],
            "action_const": True,
            "action_data": [],
            "action_entry_const": True,
        },
    )
    return str(table["name"])


def _store_reports(program: Json, ingress: Json) -> None:
    steps = [
        _step("register_write", _register(field), _of_report("port"), _of_report(field))
        for field in sorted(set(_FILLED.values()))
    ]
    steps.append(_step("assign", _standard("egress_spec"), _constant(_DROP_PORT)))
    is_valid = {"op": "d2b", "left": None, "right": _of_report("$valid$")}
    is_report = _add(
        ingress["conditionals"],
        "is_report",
        among=_in_all_pipelines(program, "conditionals"),
        expression={"type": "expression", "value": is_valid},
        true_next=_add_table(program, ingress, steps, then=None),
        false_next=ingress["init_table"],
    )
    ingress["init_table"] = is_report["name"]


def _fill_in_metadata(program: Json, egress: Json) -> None:
    steps = [
        _step("register_read", _standard(name), _register(field), _standard("egress_port"))
        for name, field in _FILLED.items()
    ]
    egress["init_table"] = _add_table(program, egress, steps, then=egress["init_table"])
