"""Lets a program on BMv2 see the run's time and its links' queues, and choose among those.

BMv2's own clock is the wall's. Its own queues stay empty, since it sends at once and the links
queue the frames afterwards. So a program gets hidden steps for whichever of `links.reports` it
needs: its parser and ingress store reports in registers, from which `standard_metadata` is filled
in, and its egress adds the priority mark. A program that needs none is left as it is.
"""

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

from qroute.testbed.engine.abi import DEFAULT_TARGET, PORTS
from qroute.testbed.links import reports
from qroute.testbed.links.queueing import PRIORITIES
from qroute.testbed.netns.bmv2.editing import (
    Editor,
    Json,
    calculate,
    either,
    field,
    hidden,
    named,
    standard,
    step,
)

_WORD_BITS = 8 * reports.WORD_BYTES
_DEPTHS = {"enq_qdepth", "deq_qdepth"}
_AFTER_THE_WAIT = {"deq_timedelta", "egress_global_timestamp"}
_TIMESTAMPS = {"ingress_global_timestamp", "enq_timestamp", "egress_global_timestamp"}
_TIMES = _TIMESTAMPS | _AFTER_THE_WAIT
_FIELDS = {"priority", *_DEPTHS, *_TIMES}
_HOLDERS = ("standard_metadata", "intrinsic_metadata", "queueing_metadata")  # of those fields
_CODE = (
    "parsers",
    "actions",
    "pipelines",
    "calculations",
    "checksums",
    "field_lists",
    "learn_lists",
)
_IS_ORIGINAL = calculate(standard("instance_type"), "==", 0)  # and no copy
_WHOLE = 2**31 - 1  # a length that truncates nothing
_NOW_US = field("packet", "now_us")  # when it came; and in egress, when it leaves its queue


class Ports(NamedTuple):
    """What the hidden steps must know about their switch."""

    cpu_port: int
    report_port: int  # for queue reports
    by_priority: bool  # whether each port has a queue for each priority


class Rewritten(NamedTuple):
    """A program with hidden steps, and the reports that it takes."""

    bmv2_json: bytes = b""
    takes_queues: bool = False
    takes_time: bool = False
    keeps_wall_time: bool = False  # its parser reads the time, and no register can be read there


def rewrite(bmv2_json: bytes, ports: Ports, packet_out_bytes: int = 0) -> Rewritten | None:
    """None if the program needs no hidden step, or is for BMv2 to refuse.

    `packet_out_bytes` is the length of the header that comes before a controller's frames.
    """
    try:
        return _rewrite(json.loads(bmv2_json), ports, packet_out_bytes)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return None


def _rewrite(program: Json, ports: Ports, packet_out_bytes: int) -> Rewritten | None:
    mentions = _mentions([program.get(section) for section in _CODE])
    used = {name: {"type": "field", "value": [header, name]} for header, name in mentions}
    priority = used.get("priority") if ports.by_priority else None
    in_parser = {name for _, name in _mentions(program["parsers"])}
    keeps_wall_time = "ingress_global_timestamp" in in_parser
    if keeps_wall_time:  # then all must be BMv2's, or their differences would mean nothing
        used = {name: place for name, place in used.items() if name not in _TIMESTAMPS}
    takes_time = bool(used.keys() & _TIMES)
    takes_queues = bool(used.keys() & (_DEPTHS | _AFTER_THE_WAIT))
    if not (priority or takes_time or takes_queues or keeps_wall_time):
        return None
    editor = Editor(program)
    editor.header("packet", {"now_us": _WORD_BITS, "leaves_us": _WORD_BITS}, is_metadata=True)
    if priority:
        _mark_frames(editor, priority, ports.cpu_port)
    if takes_time:
        _take_time_reports(editor, used, ports.cpu_port, packet_out_bytes)
    if takes_queues:
        _take_queue_reports(editor, ports.report_port, PRIORITIES if priority else 1)
    if takes_time or takes_queues:
        _fill_in_for_egress(editor, used, priority)
    return Rewritten(json.dumps(program).encode(), takes_queues, takes_time, keeps_wall_time)


def count_time_reads(program: Json) -> int:
    """In how many places a program reads the time, or a queue's depth."""
    return sum(name != "priority" for _, name in _mentions(list(map(program.get, _CODE))))


def _mentions(node: Any) -> Iterator[tuple[str, str]]:
    """The header and the name of each of `_FIELDS` that some code reads or writes."""
    if isinstance(node, dict):
        if node.get("op") == "assign_header" and node["parameters"][1]["value"] == _HOLDERS[0]:
            yield from ((_HOLDERS[0], name) for name in _FIELDS)  # a copy of it all
        node = list(node.values())
    match node:
        case [str(header), str(name)] if header in _HOLDERS and name in _FIELDS:
            yield header, name
        case list():
            for child in node:
                yield from _mentions(child)


def _later(first: Json, second: Json) -> Json:
    return either(calculate(first, ">", second), first, second)


def _extract(editor: Editor, header: str) -> str:
    return editor.state(header, [step("extract", named("regular", header))], then=None)


def _consume(editor: Editor, header: str, steps: list[Json]) -> None:
    """Ingress takes these steps for a frame with this header, and drops it unseen."""
    ingress, drop = (
        editor.ingress,
        step("assign", standard("egress_spec"), DEFAULT_TARGET.drop_port),
    )
    store = editor.block(ingress, f"store_{header}", [*steps, drop], then=None)
    is_valid = calculate(field(header, "$valid$"), "==", 1)
    first = ingress["init_table"]
    ingress["init_table"] = editor.branch(ingress, f"is_{header}", is_valid, store, first)


def _take_time_reports(
    editor: Editor, used: dict[str, Json], cpu_port: int, packet_out_bytes: int
) -> None:
    """The time never goes back. As on BMv2, a copy has no `ingress_global_timestamp` unless the
    program preserves it, but it keeps `_NOW_US` for the timestamps of its egress."""
    clock, packet = editor.register("clock", 1, _WORD_BITS), editor.parser["init_state"]
    for field_list in editor.program.get("field_lists", ()):
        field_list["elements"].append(_NOW_US)
    read_clock = step("register_read", _NOW_US, clock, 0)
    steps = [read_clock]
    if stamp := used.get("ingress_global_timestamp"):
        steps.append(step("assign", stamp, _NOW_US))
    ingress, first = editor.ingress, editor.ingress["init_table"]
    stamping = editor.block(ingress, "stamp", steps, first)
    ingress["init_table"] = editor.branch(ingress, "is_new", _IS_ORIGINAL, stamping, first)

    def recognise(header: str, skipped_bytes: int) -> str:
        """A state that tells a report, which lies so far into its frame, from a packet."""
        before = 8 * (skipped_bytes + 2 * reports.WORD_BYTES)
        editor.header(header, {"before": before, "now_us": _WORD_BITS})
        latest = _later(field(header, "now_us"), _NOW_US)
        _consume(editor, header, [read_clock, step("register_write", clock, 0, latest)])
        first_word = {"type": "lookahead", "value": [8 * skipped_bytes, _WORD_BITS]}
        by_word = {reports.TIME_MAGIC: _extract(editor, header)}
        magic = editor.select(f"{header}_magic", first_word, reports.WORD_BYTES, by_word, packet)
        by_length = {skipped_bytes + reports.TIME_REPORT_BYTES: magic}
        return editor.select(f"{header}_length", standard("packet_length"), 4, by_length, packet)

    by_port, from_link = {cpu_port: recognise("cpu_time", packet_out_bytes)}, recognise("time", 0)
    start = editor.select("is_from_cpu", standard("ingress_port"), 2, by_port, from_link)
    editor.parser["init_state"] = start


def _take_queue_reports(editor: Editor, report_port: int, queues: int) -> None:
    """Each register has a cell for each port and priority."""
    columns, steps = ("depth", "leaves_us"), []
    names = ["port", *(f"{column}{i}" for i in range(PRIORITIES) for column in columns)]
    editor.header("queues", dict.fromkeys(names, _WORD_BITS))
    for column in columns:
        register = editor.register(column, PORTS * PRIORITIES, _WORD_BITS)
        for i in range(queues):
            cell = _cell(field("queues", "port"), i)
            steps.append(step("register_write", register, cell, field("queues", f"{column}{i}")))
    _consume(editor, "queues", steps)
    by_port, other = {report_port: _extract(editor, "queues")}, editor.parser["init_state"]
    start = editor.select("is_report", standard("ingress_port"), 2, by_port, other)
    editor.parser["init_state"] = start


def _cell(port: Json, priority: Json | int) -> Json:
    return calculate(calculate(port, "*", PRIORITIES), "+", priority)


def _fill_in_for_egress(editor: Editor, used: dict[str, Json], priority: Json | None) -> None:
    cell, leaves_us = _cell(standard("egress_port"), priority or 0), field("packet", "leaves_us")
    steps = [
        step("register_read", used[name], named("register_array", "depth"), cell)
        for name in sorted(used.keys() & _DEPTHS)
    ]
    if "enq_timestamp" in used:
        steps.append(step("assign", used["enq_timestamp"], _NOW_US))
    if used.keys() & _AFTER_THE_WAIT:
        steps.append(step("register_read", leaves_us, named("register_array", "leaves_us"), cell))
        steps.append(step("assign", leaves_us, _later(leaves_us, _NOW_US)))
        if "deq_timedelta" in used:
            steps.append(step("assign", used["deq_timedelta"], calculate(leaves_us, "-", _NOW_US)))
        if "egress_global_timestamp" in used:
            steps.append(step("assign", used["egress_global_timestamp"], leaves_us))
        steps.append(step("assign", _NOW_US, leaves_us))
    if steps:
        egress = editor.egress
        egress["init_table"] = editor.block(egress, "fill_in", steps, egress["init_table"])


def _mark_frames(editor: Editor, priority: Json, cpu_port: int) -> None:
    """Egress begins by adding the mark, unless no link will be there to take it off: before the
    controller, or the parser. The mark must count in no length that the program sees or sets."""
    editor.header("mark", {"magic": _WORD_BITS, "rest": _WORD_BITS})
    editor.header("asked", {"return": 8, "cut": 8, "length": 32, "no_mark": 8}, is_metadata=True)
    editor.program["deparsers"][0]["order"].insert(0, hidden("mark"))
    unmark, length = step("remove_header", named("header", "mark")), field("asked", "length")
    goes_unmarked = calculate(field("asked", "no_mark"), "==", 1)

    def recirculate(call: Json) -> list[Json]:
        return [call, step("assign", field("asked", "return"), 1), unmark]

    def truncate(call: Json) -> list[Json]:
        with_mark = calculate(length, "+", reports.MARK_BYTES)
        return [
            {"op": "assign", "parameters": [length, *call["parameters"]]},
            step("assign", field("asked", "cut"), 1),
            step("truncate", either(goes_unmarked, length, with_mark)),
        ]

    editor.replace_calls("recirculate", recirculate)
    editor.replace_calls("truncate", truncate)
    # A clone made in egress comes with its parent's mark.
    old_mark = calculate(field("mark", "$valid$"), "*", reports.MARK_BYTES)
    whole = standard("packet_length")
    afresh = [step("assign", whole, calculate(whole, "-", old_mark)), unmark]
    marking = [
        step("add_header", named("header", "mark")),
        step("assign", field("mark", "magic"), reports.MARK_MAGIC),
        step("assign", field("mark", "rest"), calculate(reports.SECOND_WORD, "+", priority)),
    ]
    # Ingress has truncated as if a mark would come. Its replicas are not truncated at all.
    was_cut = calculate(calculate(field("asked", "cut"), "==", 1), "and", _IS_ORIGINAL)
    sparing = [
        step("assign", field("asked", "no_mark"), 1),
        step("truncate", either(was_cut, length, _WHOLE)),
    ]
    egress, first = editor.egress, editor.egress["init_table"]
    to_cpu = calculate(standard("egress_port"), "==", cpu_port)
    meets_no_link = calculate(to_cpu, "or", calculate(field("asked", "return"), "==", 1))
    spare = editor.block(egress, "spare", [*afresh, *sparing], first)
    mark = editor.block(egress, "mark", [*afresh, *marking], first)
    egress["init_table"] = editor.branch(egress, "meets_no_link", meets_no_link, spare, mark)
