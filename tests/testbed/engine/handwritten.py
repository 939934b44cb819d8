"""Programs written straight in BMv2's JSON, for tests that must run without p4c."""

import json

from qroute.p4src.program import Program


def program_from(tree, p4info=None):
    return Program(json.dumps(tree).encode(), p4info)


def bare(state=(), ingress=(), egress=()):
    return program_from(bare_json(state, ingress, egress))


def bare_json(state=(), ingress=(), egress=()):
    """A program with one header of 100 bytes, a parser state that runs these, and two actions."""
    fields = [[n, 32] for n in ("ingress_port", "egress_spec", "egress_port", "parser_error")]
    pipelines = [
        {
            "name": name,
            "init_table": name,
            "conditionals": [],
            "tables": [
                {
                    "name": name,
                    "key": [],
                    "next_tables": {},
                    "default_entry": {
                        "action_id": i,
                        "action_entry_const": True,
                        "action_data": [],
                    },
                }
            ],
        }
        for i, name in enumerate(("ingress", "egress"))
    ]
    go_on = {"type": "default", "value": None, "next_state": "start" if state else None}
    start = {"name": "start", "parser_ops": state, "transition_key": [], "transitions": [go_on]}
    return {
        "header_types": [{"name": "s", "fields": fields}, {"name": "h", "fields": [["f", 800]]}],
        "headers": [
            {"name": "standard_metadata", "id": 0, "header_type": "s", "metadata": True},
            {"name": "h", "id": 1, "header_type": "h", "metadata": False},
        ],
        "parsers": [{"name": "parser", "init_state": "start", "parse_states": [start]}],
        "deparsers": [{"name": "deparser", "order": ["h"]}],
        "field_lists": [{"id": 1, "elements": []}],
        "actions": [
            {"id": i, "name": "a", "primitives": p} for i, p in enumerate((ingress, egress))
        ],
        "pipelines": pipelines,
    }


def field(header, name):
    return {"type": "field", "value": [header, name]}


def constant(value):
    return {"type": "hexstr", "value": hex(value)}


def operation(op, left, right, **more):
    return {"type": "expression", "value": {"op": op, "left": left, "right": right, **more}}


def call(op, *parameters):
    def operand(value):
        if isinstance(value, int):
            return constant(value)
        if value == "h":
            return {"type": "header", "value": value}
        return field("standard_metadata", value)

    return {"op": op, "parameters": list(map(operand, parameters))}


def keyed(keys, size=1024):
    """The JSON of a program whose table `t` has these keys, each a name, a kind and a width.

    A frame is the keys and then 16 bits, into which the action `mark` writes its `value`.
    """
    extract = {"op": "extract", "parameters": [{"type": "regular", "value": "h"}]}
    tree = bare_json([extract])
    tree["parsers"][0]["parse_states"][0]["transitions"][0]["next_state"] = None
    tree["header_types"][1]["fields"] = [[name, bits] for name, (_, bits) in keys.items()]
    tree["header_types"][1]["fields"].append(["marked", 16])
    parameters = [field("h", "marked"), {"type": "runtime_data", "value": 0}]
    tree["actions"][0] |= {
        "name": "mark",
        "runtime_data": [{"name": "value", "bitwidth": 16}],
        "primitives": [{"op": "assign", "parameters": parameters}],
    }
    table = {
        "name": "t",
        "id": 0,
        "type": "simple",
        "max_size": size,
        "key": [
            {"name": name, "match_type": kind, "target": ["h", name]}
            for name, (kind, _) in keys.items()
        ],
        "action_ids": [0],
        "next_tables": {"mark": None},
    }
    tree["pipelines"][0] |= {"init_table": "t", "tables": [table]}
    return tree
