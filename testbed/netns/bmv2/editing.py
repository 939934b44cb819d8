"""Adds objects to a program in BMv2's JSON format, under names that P4Info does not show."""

from collections.abc import Callable
from typing import Any

Json = dict[str, Any]
Operand = Json | int
_HIDDEN = "qroute$"  # no P4 name has a dollar sign
_JUMPS = ("_jump", "_jump_if_zero")


def hidden(name: str) -> str:
    """The full name of an added object."""
    return _HIDDEN + name


def _add(section: list[Json], name: str, among: list[Json] | None = None, **content: Any) -> Json:
    """Append an object, with an id that no other of its section, or of `among`, has."""
    taken = (other["id"] for other in (section if among is None else among))
    section.append({"name": hidden(name), "id": max(taken, default=-1) + 1, **content})
    return section[-1]


def field(header: str, name: str) -> Json:
    """A field of an added header."""
    return {"type": "field", "value": [hidden(header), name]}


def standard(name: str) -> Json:
    """A field of `standard_metadata`."""
    return {"type": "field", "value": ["standard_metadata", name]}


def named(kind: str, name: str) -> Json:
    """An added `header` or `register_array`, as a step's parameter."""
    return {"type": kind, "value": hidden(name)}


def _node(operand: Operand) -> Json:
    return {"type": "hexstr", "value": hex(operand)} if isinstance(operand, int) else operand


def calculate(left: Operand, op: str, right: Operand) -> Json:
    """An expression, with one of BMv2's operators."""
    return {"type": "expression", "value": {"op": op, "left": _node(left), "right": _node(right)}}


def either(condition: Json, if_true: Operand, if_false: Operand) -> Json:
    """P4's `condition ? if_true : if_false`."""
    choice = calculate(if_true, "?", if_false)
    choice["value"]["cond"] = condition
    return choice


def step(op: str, *parameters: Operand) -> Json:
    """A call of a primitive. BMv2 wants an expression wrapped once more there."""
    nodes = map(_node, parameters)
    wrapped = [
        {"type": "expression", "value": n} if n["type"] == "expression" else n for n in nodes
    ]
    return {"op": op, "parameters": wrapped}


class Editor:
    """Changes `program` in place. The methods that add a node return its name."""

    def __init__(self, program: Json) -> None:
        self.program, self.parser = program, program["parsers"][0]
        pipelines = {pipeline["name"]: pipeline for pipeline in program["pipelines"]}
        self.ingress, self.egress = pipelines["ingress"], pipelines["egress"]

    def header(self, name: str, bits: dict[str, int], is_metadata: bool = False) -> None:
        """Declare a header with fields of these widths."""
        fields = [[each, width, False] for each, width in bits.items()]
        kind = _add(self.program["header_types"], f"{name}_t", fields=fields)["name"]
        _add(self.program["headers"], name, header_type=kind, metadata=is_metadata, pi_omit=True)

    def register(self, name: str, size: int, bits: int) -> Json:
        """Declare a register, and return it as a step's parameter."""
        _add(self.program.setdefault("register_arrays", []), name, size=size, bitwidth=bits)
        return named("register_array", name)

    def state(self, name: str, ops: list[Json], then: str | None) -> str:
        """A parser state. After None, the packet is accepted."""
        default = {"type": "default", "value": None, "mask": None, "next_state": then}
        states = self.parser["parse_states"]
        _add(states, name, parser_ops=ops, transition_key=[], transitions=[default])
        return hidden(name)

    def select(self, name: str, key: Json, size: int, cases: dict[int, str], other: str) -> str:
        """A parser state that chooses the next by a key of `size` bytes."""
        self.state(name, [], other)
        state = self.parser["parse_states"][-1]
        state["transition_key"] = [key]
        for value, then in cases.items():
            case = {"type": "hexstr", "value": "0x" + value.to_bytes(size).hex(), "mask": None}
            state["transitions"].insert(0, case | {"next_state": then})
        return hidden(name)

    def _in_all_pipelines(self, section: str) -> list[Json]:
        return [node for pipeline in self.program["pipelines"] for node in pipeline[section]]

    def block(self, pipeline: Json, name: str, steps: list[Json], then: str | None) -> str:
        """A table without keys, which is how p4c runs plain statements."""
        action = _add(self.program["actions"], f"do_{name}", runtime_data=[], primitives=steps)
        _add(
            pipeline["tables"],
            name,
            among=self._in_all_pipelines("tables"),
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
        return hidden(name)

    def branch(self, pipeline: Json, name: str, test: Json, yes: str, no: str | None) -> str:
        """An `if` between two nodes."""
        nodes, among = pipeline["conditionals"], self._in_all_pipelines("conditionals")
        _add(nodes, name, among, expression=test, true_next=yes, false_next=no)
        return hidden(name)

    def replace_calls(self, op: str, replacement: Callable[[Json], list[Json]]) -> None:
        """Put steps in place of each call of a primitive. Jumps keep their targets."""
        for action in self.program["actions"]:
            steps, moved_to = list[Json](), []
            for call in action["primitives"]:
                moved_to.append(len(steps))
                steps += replacement(call) if call["op"] == op else [call]
            for target in (call["parameters"][-1] for call in steps if call["op"] in _JUMPS):
                old = int(target["value"], 16)
                target["value"] = hex(moved_to[old] if old < len(moved_to) else len(steps))
            action["primitives"] = steps
