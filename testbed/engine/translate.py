"""Turns p4c's BMv2 JSON into the source of one function that does what simple_switch does.

`process(context, packet)` takes two addresses. `context` holds where each switch's counters and
registers are, room for a digest, and a descriptor for each table. `packet` is laid out as below;
the frame is rewritten in place. The result is the egress port, or -1 for a drop.

A packet whose `STAGE` is `QUEUEABLE` stops after ingress if its port is busy. Its parsed fields,
the PHV, are then saved, and its `STAGE` becomes `WAITING`; the next call runs its egress. Any
other packet goes straight through, with its fields in registers.
"""

import json
import re
from typing import Any

from qroute.p4src.program import Program
from qroute.p4src.schema import Table
from qroute.testbed.engine import store
from qroute.testbed.engine.expressions import (
    DIGEST_AT,
    DIGEST_WORDS,
    DROP_PORT,
    STANDARD,
    Expressions,
    UnsupportedError,
)
from qroute.testbed.engine.headers import (
    deparsed_length,
    deparser_source,
    indent,
    number_nodes,
    parser_source,
)

SWITCH, PORT, NOW_NS, BUFFER, START, LENGTH, STAGE, PHV, PACKET_SIZE = range(9)
# A saved PHV starts with these. Ingress sets the first three, and the traffic manager the depths of
# the packet's own queue, in packets.
PRIORITY, QUEUED_LENGTH, ENQUEUED_NS, ENQUEUE_DEPTH, DEQUEUE_DEPTH, _FIELDS = range(6)
STRAIGHT, QUEUEABLE, WAITING = range(3)
STATE_AT = 0
# For a `QUEUEABLE` packet: int32s by switch and port, which index int64s that say when it is free.
EXITS_AT, FREE_AT, FIRST_DESCRIPTOR = range(
    DIGEST_AT + 1 + DIGEST_WORDS, DIGEST_AT + 4 + DIGEST_WORDS
)
PORTS = DROP_PORT + 1

_REFUSED = {
    "header_stacks": "the header stack",
    "header_unions": "the header union",
    "parse_vsets": "the value set",
    "checksums": "the checksum",
    "extern_instances": "the extern",
}
_PREAMBLE = """\
from numba import njit
from qroute.support.native import bytes_at, int32s_at, int64s_at, scratch
from qroute.support.numba_cache import options
from qroute.testbed.engine.meters import run_meter
from qroute.testbed.engine.store import mix
"""


def descriptor_at(table_number: int) -> int:
    """Where a table's descriptor lies in the context."""
    return FIRST_DESCRIPTOR + store.DESCRIPTOR_SIZE * table_number


class Translation:
    """`source` defines `process`. Raises `UnsupportedError` for what it cannot translate."""

    def __init__(self, program: Program) -> None:
        self._json: dict[str, Any] = json.loads(program.bmv2_json)
        if (major := self._json["__meta__"]["version"][0]) != 2:
            raise UnsupportedError(f"version {major} of BMv2's JSON format")
        for section, what in _REFUSED.items():
            if self._json.get(section):
                raise UnsupportedError(f"{what} {self._json[section][0]['name']}")
        self._tables = program.schema.tables
        self._actions = {action["id"]: action for action in self._json["actions"]}
        self._finders: list[str] = []
        self.code = Expressions(self._json, program.schema.digests)
        body = self._process()
        self.source = "\n".join(
            [
                _PREAMBLE,
                *self._finders,
                "def process(context_at, packet_at):",
                *indent(body),
                "",
            ]
        )

    def _standard(self, name: str) -> str:
        return self.code.field(STANDARD, name)

    def _process(self) -> list[str]:
        """Only the fields that egress uses are saved, which leaves the others free to vanish."""
        pipelines = {pipeline["name"]: pipeline for pipeline in self._json["pipelines"]}
        egress = self._egress(pipelines["egress"])
        kept = sorted(set(re.findall(r"\bf\[\d+\]", "\n".join(egress))))
        saved = list(enumerate(["at", *kept], _FIELDS))
        self.phv_words = _FIELDS + len(saved)
        port = self._standard("egress_spec")
        save = [
            *(f"phv[{i}] = {value}" for i, value in saved),
            f"phv[{PRIORITY}] = {self._standard('priority')}",
            f"phv[{ENQUEUED_NS}] = packet[{NOW_NS}]",
            f"phv[{QUEUED_LENGTH}] = {deparsed_length(self._json, self.code.field)}",
            f"packet[{STAGE}] = {WAITING}",
            f"return {port}",
        ]
        unless_free = [
            f"way = int32s_at(context[{EXITS_AT}])[switch * {PORTS} + {port}]",
            f"if way >= 0 and int64s_at(context[{FREE_AT}])[way] > packet[{NOW_NS}]:",
            *indent(save),
        ]
        return [
            "context, packet = int64s_at(context_at), int64s_at(packet_at)",
            f"switch, headroom, length = packet[{SWITCH}], packet[{START}], packet[{LENGTH}]",
            f"frame = bytes_at(packet[{BUFFER}] + headroom)",
            f"now_us = packet[{NOW_NS}] // 1000 & {2**48 - 1}",
            f"state_at = context[{STATE_AT}] + switch * {8 * self.code.cell_count}",
            "state = int64s_at(state_at)",
            f"f = int64s_at(scratch({len(self.code.field.slots)}))",
            f"phv = int64s_at(packet[{PHV}])",
            f"if packet[{STAGE}] == {WAITING}:",
            *indent([f"{value} = phv[{i}]" for i, value in saved]),
            f"    enqueued_us = phv[{ENQUEUED_NS}] // 1000",
            f"    ahead, left = phv[{ENQUEUE_DEPTH}], phv[{DEQUEUE_DEPTH}]",
            "else:",
            "    enqueued_us, ahead, left = now_us, 0, 0",
            *indent(self._ingress(pipelines["ingress"])),
            f"    if packet[{STAGE}] == {QUEUEABLE}:",
            *indent(indent(unless_free)),
            *egress,
        ]

    def _ingress(self, pipeline: dict[str, Any]) -> list[str]:
        standard, tables = self._standard, range(len(self._tables))
        return [
            *(f"context[{descriptor_at(i) + store.LAST_HIT}] = 0" for i in tables),
            f"context[{DIGEST_AT}] = 0",
            f"{standard('ingress_port')} = packet[{PORT}]",
            f"{standard('packet_length')} = length",
            f"{standard('ingress_global_timestamp')} = now_us",
            *parser_source(self._json, self.code),
            *self._control(pipeline),
            f"if {standard('egress_spec')} == {DROP_PORT}:",
            "    return -1",
        ]

    def _egress(self, pipeline: dict[str, Any]) -> list[str]:
        standard = self._standard
        queueing = {
            "enq_timestamp": "enqueued_us",
            "enq_qdepth": "ahead",
            "deq_timedelta": "(now_us - enqueued_us)",
            "deq_qdepth": "left",
        }
        control = self._control(pipeline)
        timed = [*map(standard, [*queueing, "egress_global_timestamp"]), "now_us"]
        self.sees_queues = any(value in line for line in control for value in timed)
        return [
            f"port = {standard('egress_port')} = {standard('egress_spec')}",
            f"{standard('egress_spec')} = 0",
            f"{standard('egress_global_timestamp')} = now_us",
            *(self.code.field.assign((STANDARD, name), value) for name, value in queueing.items()),
            *control,
            f"if {standard('egress_spec')} == {DROP_PORT}:",
            "    return -1",
            *deparser_source(self._json, self.code.field),
            f"packet[{START}], packet[{LENGTH}] = headroom + at, length - at",
            "return port",
        ]

    def _control(self, pipeline: dict[str, Any]) -> list[str]:
        tables = {table["name"]: table for table in pipeline["tables"]}
        tests = {test["name"]: test for test in pipeline["conditionals"]}
        number = number_nodes(
            {name: [*table["next_tables"].values()] for name, table in tables.items()}
            | {name: [test["true_next"], test["false_next"]] for name, test in tests.items()}
        )
        lines = [f"node = {number[pipeline['init_table']]}"]
        for name in filter(None, number):
            if name in tables:
                body = self._apply(tables[name], number)
            else:
                yes, no = number[tests[name]["true_next"]], number[tests[name]["false_next"]]
                body = [f"node = {yes} if {self.code.value(tests[name]['expression'])} else {no}"]
            lines += [f"if node == {number[name]}:", *indent(body)]
        return lines

    def _apply(self, spec: dict[str, Any], number: dict[str | None, int]) -> list[str]:
        def run(action: dict[str, Any], data: list[str], outcome: str) -> list[str]:
            following = spec["next_tables"]
            target = following.get(outcome, following.get(action["name"]))
            steps = [line for p in action["primitives"] for line in self.code.primitive(p, data)]
            return [*steps, f"node = {number[target]}"]

        name, default = spec["name"], spec["default_entry"]
        if spec["type"] != "simple" or spec.get("entries") or spec["support_timeout"]:
            raise UnsupportedError(f"action profiles, constant entries or time-outs ({name})")
        constants = [str(int(value, 16)) for value in default["action_data"]]
        miss = run(self._actions[default["action_id"]], constants, "__MISS__")
        if not spec["key"]:
            return miss
        table, keys = self._tables[name], []
        for key in spec["key"]:
            mask = f" & {int(key['mask'], 16)}" if key["mask"] else ""
            keys.append(self.code.field(*key["target"]) + mask)
        lines = [f"found = {self._finder(table)}(context_at, switch, {', '.join(keys)})"]
        lines += ["row = int64s_at(found)", "if not found:", *indent(miss)]
        layout = store.lay_out(table)
        for action in (self._actions[i] for i in spec["action_ids"]):
            index = table.action_index[action["name"]]
            data = [_column(layout, p.column) for p in table.actions[index].parameters]
            lines += [f"elif {_column(layout, table.action)} == {index}:"]
            lines += indent(run(action, data, "__HIT__"))
        return lines

    def _finder(self, table: Table) -> str:
        """Define a function that returns the address of the matching row, or 0."""
        layout, number = store.lay_out(table), list(self._tables).index(table.name)
        base, values, tests = descriptor_at(number), {0: "switch"}, []
        for key in table.keys:
            given = f"key{key.column}"
            first, second = _column(layout, key.column), _column(layout, key.column + 1)
            if key.kind == "EXACT":
                values[key.column] = given
            elif key.kind == "RANGE":
                tests.append(f"{first} <= {given} <= {second}")
            elif key.kind in ("TERNARY", "OPTIONAL"):
                tests.append(f"{given} & {second} == {first}")
            elif table.has_priority:
                tests.append(f"({given} ^ {first}) >> ({key.bits} - {second}) == 0")
            else:
                values[key.column] = f"({given} & -1 << {key.bits} - prefix)"
                values[key.column + 1] = "prefix"
        digest = "0"
        for column in layout.hashed:
            digest = f"mix({digest}, {values[column]})"
        tests = [f"{_column(layout, c)} == {value}" for c, value in values.items()] + tests
        heads = f"int32s_at(context[{base + store.HEADS_AT}])"
        body = [
            f"at = 0 + {heads}[{digest} & context[{base + store.HEAD_MASK}]]",
            "while at:",
            f"    address = context[{base + store.WORDS_AT}] + at * {8 * len(layout.key_mask)}",
            "    row = int64s_at(address)",
            f"    if {' and '.join(tests)}:",
            f"        context[{base + store.LAST_HIT}] = at",
            "        return address",
            f"    at = row[0] & {store.NEXT_MASK}",
        ]
        if layout.lpm_length >= 0:
            body = [
                f"for prefix in range({table.bits[layout.lpm_length - 1]}, -1, -1):",
                f"    if context[{base + store.LPM_LENGTHS}] >> prefix & 1:",
                *indent(indent(body)),
            ]
        keys = ", ".join(f"key{key.column}" for key in table.keys)
        self._finders += [
            "@njit(**options(inlined=True))",
            f"def find{number}(context_at, switch, {keys}):",
            *indent(["context = int64s_at(context_at)", *body, "return 0", ""]),
        ]
        return f"find{number}"


def _column(layout: store.Layout, column: int) -> str:
    return f"(row[{layout.word[column]}] >> {layout.shift[column]} & {layout.mask[column]})"
