"""Fields, expressions and primitive actions of BMv2's JSON, as Python source.

Every field is one element of the int64 array `f`. p4c masks the result of each operation that can
overflow, so arithmetic modulo 2**64 gives BMv2's answers for fields of up to 63 bits.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from qroute.p4src.schema import Digest
from qroute.support.errors import InputError
from qroute.testbed.engine.meters import METER_WORDS

DROP_PORT = 511
MAX_BITS = 63
STANDARD = "standard_metadata"
# After a packet, the context holds here how many words of digest it made; then its id and fields.
DIGEST_AT, DIGEST_WORDS = 1, 7
_STANDARD_FIELDS = {
    "ingress_port",
    "egress_spec",
    "egress_port",
    "packet_length",
    "parser_error",
    "ingress_global_timestamp",
    "egress_global_timestamp",
    "priority",
    "enq_timestamp",
    "enq_qdepth",
    "deq_timedelta",
    "deq_qdepth",
}
_INFIX = {"+", "-", "*", "&", "|", "^", "==", "!=", "<", "<=", ">", ">=", "and", "or"}


class UnsupportedError(InputError):
    """A program uses something that the engine would not run as BMv2 does."""

    def __init__(self, what: str) -> None:
        super().__init__(f"the engine does not support {what}; the bmv2 backend can run it")


class Fields:
    """Gives every field of every header, and every validity bit, its place in `f`."""

    def __init__(self, program: dict[str, Any]) -> None:
        kinds = {kind["name"]: kind["fields"] for kind in program["header_types"]}
        self.of_header: dict[str, list[tuple[str, int]]] = {}
        self.slots: dict[tuple[str, str], tuple[int, int]] = {}
        for header in program["headers"]:
            name = header["name"]
            self.of_header[name] = [(field[0], field[1]) for field in kinds[header["header_type"]]]
            for field, bits, *signed in [*kinds[header["header_type"]], ("$valid$", 1)]:
                if bits == "*" or bits > MAX_BITS or any(signed):
                    raise UnsupportedError(
                        f"{name}.{field}: fields must be unsigned, and of at most {MAX_BITS} bits"
                    )
                self.slots[name, field] = len(self.slots), bits

    def __call__(self, header: str, field: str) -> str:
        """The source that reads or writes a field."""
        if header == STANDARD and field not in _STANDARD_FIELDS:
            raise UnsupportedError(f"{STANDARD}.{field}")
        return f"f[{self.slots[header, field][0]}]"

    def bits(self, header: str, field: str) -> int:
        """A field's width."""
        return self.slots[header, field][1]

    def assign(self, target: Sequence[str], source: str) -> str:
        """The statement that stores a value, cut to the field's width."""
        return f"{self(*target)} = {source} & {(1 << self.bits(*target)) - 1}"


class Expressions:
    """Counters, registers and meters are ranges of the switch's array `state`: see `cells`."""

    def __init__(self, program: dict[str, Any], digests: Mapping[str, Digest]) -> None:
        self.field = Fields(program)
        self._learn_lists = {
            spec["id"]: (digests[spec["name"]], spec["elements"]) for spec in program["learn_lists"]
        }
        self.cells: dict[str, tuple[int, int]] = {}  # first cell, and number of elements
        self.cell_count = 0
        self._register_bits = {r["name"]: r["bitwidth"] for r in program["register_arrays"]}
        self._counts_bytes = {m["name"]: m.get("type") == "bytes" for m in program["meter_arrays"]}
        sizes = {"counter_arrays": 2, "register_arrays": 1, "meter_arrays": METER_WORDS}
        for kind, cells_each in sizes.items():
            for array in program[kind]:
                if array.get("is_direct"):
                    raise UnsupportedError(f"the direct {kind.partition('_')[0]} {array['name']}")
                if array.get("bitwidth", 0) > MAX_BITS:
                    raise UnsupportedError(f"register {array['name']} of over {MAX_BITS} bits")
                self.cells[array["name"]] = self.cell_count, array["size"]
                self.cell_count += cells_each * array["size"]

    def value(self, node: dict[str, Any], data: Sequence[str] = ()) -> str:
        """`data` is the source of each of the action's parameters."""
        if "op" in node:
            return self._operation(node, data)
        match node["type"], node["value"]:
            case "expression", inner:
                return self.value(inner, data)
            case "field", [header, field]:
                return self.field(header, field)
            case "hexstr", digits:
                return str((int(digits, 16) + 2**63) % 2**64 - 2**63)
            case "bool", truth:
                return str(truth)
            case "runtime_data" | "local", index:
                return data[index]
        raise UnsupportedError(f"an operand of type {node['type']}")

    def _operation(self, node: dict[str, Any], data: Sequence[str]) -> str:
        op = node["op"]
        left, right = (self.value(node[s], data) if node.get(s) else "" for s in ("left", "right"))
        if op in _INFIX:
            return f"({left} {op} {right})"
        match op:
            case "<<" | ">>":
                return f"(({left} {op} {right}) if {right} < 64 else 0)"
            case "not" | "~":
                return f"({op} {right})"
            case "d2b":
                return f"({right} != 0)"
            case "b2d":
                return f"(1 if {right} else 0)"
            case "?":
                return f"({left} if {self.value(node['cond'], data)} else {right})"
            case "usat_cast" if int(right) < MAX_BITS:
                return f"min(max({left}, 0), {(1 << int(right)) - 1})"
        raise UnsupportedError(f"the operator {op}")

    def primitive(self, call: dict[str, Any], data: Sequence[str] = ()) -> list[str]:
        """The statements for one primitive of an action or of the parser."""
        field, arguments = self.field, call["parameters"]
        first: Any = arguments[0]["value"] if arguments else None
        match call["op"]:
            case "assign" | "set" if arguments[0]["type"] == "field":
                return [field.assign(first, self.value(arguments[1], data))]
            case "add_header":
                clear = [f"    {field(first, name)} = 0" for name, _ in field.of_header[first]]
                valid = field(first, "$valid$")
                return [f"if not {valid}:", *clear, f"    {valid} = 1"]
            case "remove_header":
                return [f"{field(first, '$valid$')} = 0"]
            case "assign_header":
                names = [name for name, _ in field.of_header[first]] + ["$valid$"]
                return [f"{field(first, n)} = {field(arguments[1]['value'], n)}" for n in names]
            case "mark_to_drop":
                return [f"{field(STANDARD, 'egress_spec')} = {DROP_PORT}"]
            case "generate_digest":
                digest, elements = self._learn_lists[int(arguments[1]["value"], 16)]
                words = [len(elements) + 1, digest.id, *(self.value(e) for e in elements)]
                if len(elements) >= DIGEST_WORDS:
                    raise UnsupportedError(f"the digest {digest.name}, of {len(elements)} fields")
                return [f"context[{DIGEST_AT + i}] = {word}" for i, word in enumerate(words)]
            case "count":
                cell = self.cells[first][0]
                return [
                    *self._if_in_range(first, arguments[1], data),
                    f"    state[{cell} + 2 * index] += 1",
                    f"    state[{cell + 1} + 2 * index] += length",
                ]
            case "execute_meter":
                word = f"{self.cells[first][0]} + {METER_WORDS} * index"
                size = "length" if self._counts_bytes[first] else "1"
                colour = f"run_meter(state_at + 8 * ({word}), {size}, now_us)"
                assign = field.assign(arguments[2]["value"], colour)
                return [*self._if_in_range(first, arguments[1], data), f"    {assign}"]
            case "register_read":
                name = arguments[1]["value"]
                read = field.assign(first, f"state[{self.cells[name][0]} + index]")
                return [*self._if_in_range(name, arguments[2], data), f"    {read}"]
            case "register_write":
                value = f"{self.value(arguments[2], data)} & {2 ** self._register_bits[first] - 1}"
                write = f"state[{self.cells[first][0]} + index] = {value}"
                return [*self._if_in_range(first, arguments[1], data), f"    {write}"]
        raise UnsupportedError(f"the primitive {call['op']}")

    def _if_in_range(self, array: str, index: dict[str, Any], data: Sequence[str]) -> list[str]:
        return [f"index = {self.value(index, data)}", f"if 0 <= index < {self.cells[array][1]}:"]
