"""Variants of QROUTE that need no p4c: copies whose compiled program is edited."""

import json

from qroute.p4src.qroute import JSON, P4INFO, qroute_program
from qroute.p4src.variant import copy_out

# 8.19 Mbit/s in packets of 200 bytes fits in 10 Mbit/s with 42 bytes of headers, and not with 46.
TRUNK = """\
version: 2
topology:
  - {src: a, dst: b, delay: 5ms, bandwidth: 10Mbps}
  - {src: a, dst: c, delay: 9ms, bandwidth: 100Mbps}
  - {src: c, dst: b, delay: 9ms, bandwidth: 100Mbps}
flows: [{name: trunk, from: a, to: b, policy: voip, bandwidth: 8.19Mbps}]
duration: 0.2s
"""
# What the scattered variant writes into each header. A frame then has 1,642 bytes at most.
STAMPED = {"first": 21, "time": -3, "drift": -(2**39), "wide": 2**63 + 5}
HEADER_BYTES, STACK_BYTES = 28 + 86, 12 + 2
MARKS, MARK = 0x02000001, 0x01000001  # the ids of the table that it adds, and of its action


def named(items, name):
    return next(item for item in items if item.get("preamble", item)["name"] == name)


def edited_copy(folder, edit):
    """`edit` changes p4c's JSON and the P4Info in place."""
    compiled = copy_out(folder) / "compiled"
    program = json.loads(qroute_program().bmv2_json)
    p4info = json.loads((compiled / P4INFO).read_text())
    edit(program, p4info)
    (compiled / JSON).write_text(json.dumps(program))
    (compiled / P4INFO).write_text(json.dumps(p4info))
    return folder


def longer_by(count):
    def edit(program, p4info):
        named(program["header_types"], "qroute_t")["fields"].append(["more", 8 * count, False])

    return edit


def resized(table, size):
    def edit(program, p4info):
        named([t for each in program["pipelines"] for t in each["tables"]], table)["max_size"] = (
            size
        )
        named(p4info["tables"], table)["size"] = str(size)

    return edit


def assign(field, source):
    return {"op": "assign", "parameters": [{"type": "field", "value": ["qroute", field]}, source]}


def scattered(program, p4info):
    """Fields before, among and after the others, so that none is at the start of a byte, and
    `priority` lies in two. A table `marks` in egress writes the field `mark`."""
    fields = named(program["header_types"], "qroute_t")["fields"]
    fields[:0] = [["first", 5, False], ["drift", 40, True]]
    fields[6:6] = [["time", 14, True], ["wide", 64, False]]
    fields += [["mark", 16, False], ["padding", 549, False]]
    named(program["header_types"], "stack_t")["fields"].insert(0, ["label", 16, False])
    for action in program["actions"]:
        if action["name"] == "add_metrics":
            for field, value in STAMPED.items():
                action["primitives"].append(assign(field, {"type": "hexstr", "value": hex(value)}))
    add_marks(program, p4info)


def add_marks(program, p4info):
    number, egress = len(program["actions"]), named(program["pipelines"], "egress")
    program["actions"].append(
        {
            "name": "mark",
            "id": number,
            "runtime_data": [{"name": "value", "bitwidth": 16}],
            "primitives": [assign("mark", {"type": "runtime_data", "value": 0})],
        }
    )
    default = {"action_const": False, "action_data": ["0x0"], "action_entry_const": False}
    egress["tables"].append(
        named(egress["tables"], "exit_state")
        | {"name": "marks", "id": 1000, "action_ids": [number], "actions": ["mark"]}
        | {"base_default_next": egress["init_table"], "next_tables": {"mark": egress["init_table"]}}
        | {"default_entry": {"action_id": number, **default}}
    )
    egress["init_table"] = "marks"
    p4info["actions"].append(
        {
            "preamble": {"id": MARK, "name": "mark", "alias": "mark"},
            "params": [{"id": 1, "name": "value", "bitwidth": 16}],
        }
    )
    p4info["tables"].append(
        {
            "preamble": {"id": MARKS, "name": "marks", "alias": "marks"},
            "matchFields": named(p4info["tables"], "exit_state")["matchFields"],
            "actionRefs": [{"id": MARK}],
            "size": "512",
        }
    )
