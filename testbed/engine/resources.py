"""What a program keeps in each switch, and where: tables, counters, meters and registers."""

from typing import Any, NamedTuple

from qroute.p4src.p4info import describe_table
from qroute.p4src.program import Program, well_formed, whole
from qroute.p4src.schema import MAX_FIELD_BITS, REFERENCE_BITS, Table
from qroute.support.errors import InputError
from qroute.support.progress import log
from qroute.testbed.engine import abi, store
from qroute.testbed.engine.meters import METER_WORDS
from qroute.testbed.engine.refusals import UnsupportedError, refuse_unsupported

MOST_CELLS = 1 << 27  # words in each switch
MOST_ENTRIES = 1 << 24  # in each table of each switch
MOST_MEMBERS = 1 << 16  # of a group, and of all the groups of a table together
RANDOM_CELL = 0


class Array(NamedTuple):
    """Indirect counters, meters or registers: a range of each switch's cells."""

    first: int
    size: int
    words: int  # of each
    spec: dict[str, Any]


class StoredTable(NamedTuple):
    """A table, a value set, or the members that a table's action profile has."""

    table: Table
    descriptor: int  # its place in the context
    direct_words: int  # that each entry has for its own counter, meter and time of use
    layout: store.Layout  # of its rows in memory


class Resources:
    """A table that P4Info lacks, such as p4c makes for a `switch`, is described from the JSON."""

    def __init__(self, program: Program, target: abi.Target = abi.DEFAULT_TARGET) -> None:
        self.program, self.target, json = program, target, program.json
        self.cells, self.context_words = RANDOM_CELL + 1, abi.FIRST_DESCRIPTOR
        self.counters: dict[str, Array] = {}
        self.meters: dict[str, Array] = {}
        self.registers: dict[str, Array] = {}
        self.tables: dict[str, StoredTable] = {}
        self.members: dict[str, StoredTable] = {}  # by table
        self.value_sets: dict[str, StoredTable] = {}
        self.table_specs: dict[str, dict[str, Any]] = {}
        with well_formed("the JSON"):
            refuse_unsupported(json)
            self.actions = {action["id"]: action for action in json["actions"]}
            self._add_arrays(json)
            for pipeline in json["pipelines"]:
                for spec in pipeline["tables"]:
                    with well_formed(f"table {spec['name']}"):
                        self._add_table(spec)
            for spec in json.get("parse_vsets", ()):
                self._add_value_set(spec)
            self._check_p4info()

    def _add_arrays(self, json: dict[str, Any]) -> None:
        for spec in json.get("counter_arrays", ()):
            if not spec.get("is_direct"):
                self.counters[spec["name"]] = self._array(spec, 2)
        for spec in json.get("meter_arrays", ()):
            if spec["rate_count"] != 2:
                raise UnsupportedError(f"the meter {spec['name']}, which has not two rates")
            if not spec.get("is_direct"):
                self.meters[spec["name"]] = self._array(spec, METER_WORDS)
        for spec in json.get("register_arrays", ()):
            bits = whole(spec["bitwidth"], MAX_FIELD_BITS, f"the width of {spec['name']}")
            self.registers[spec["name"]] = self._array(spec, abi.words_for(bits))

    def _array(self, spec: dict[str, Any], words: int) -> Array:
        size = whole(
            spec["size"], (MOST_CELLS - self.cells) // words, f"the size of {spec['name']}"
        )
        self.cells += size * words
        return Array(self.cells - size * words, size, words, spec)

    def _stored(
        self, table: Table, direct_words: int = 0, spec: dict[str, Any] | None = None
    ) -> StoredTable:
        """As in BMv2, constant entries always fit, whatever size their table declares."""
        size, key_masks = table.size, {}
        if spec:
            size = len(spec["entries"]) if "entries" in spec else size
            for key, key_spec in zip(table.keys, spec["key"], strict=True):
                if key_spec.get("mask"):
                    key_masks[key.name] = int(key_spec["mask"], 16)
        whole(size, MOST_ENTRIES, "the size")
        layout = store.lay_out(table, size, direct_words, key_masks)
        self.context_words += store.DESCRIPTOR_SIZE
        return StoredTable(table, self.context_words - store.DESCRIPTOR_SIZE, direct_words, layout)

    def _add_table(self, spec: dict[str, Any]) -> None:
        name = spec["name"]
        if name in self.table_specs:
            raise InputError("there are two of that name")
        self.table_specs[name] = spec
        if is_plain_call(spec) and name not in self.program.schema.tables:
            return
        info, actions = describe_table(self.program.json, spec)
        own = Table(info, actions)
        table = self.program.schema.tables.get(name, own)
        if _shape(table) != _shape(own):
            raise InputError("P4Info gives it other keys or actions; compile both files together")
        if sum(key.kind == "LPM" for key in table.keys) > 1 and not table.has_priority:
            raise UnsupportedError("more than one lpm key in a table")
        counts = any(c.get("binding") == name for c in self.program.json.get("counter_arrays", ()))
        direct_words = store.METER if counts or spec.get("support_timeout") else 0
        direct_words = store.METER + METER_WORDS if spec.get("direct_meters") else direct_words
        self.tables[name] = self._stored(table, direct_words, spec)
        if table.reference is not None:
            self.members[name] = self._stored(_members_table(table))

    def _add_value_set(self, spec: dict[str, Any]) -> None:
        size = spec.get("max_size", 1024)
        table = _exact_table(spec["name"], {"value": spec["compressed_bitwidth"]}, size, {})
        self.value_sets[spec["name"]] = self._stored(table)

    def _check_p4info(self) -> None:
        schema = self.program.schema
        if missing := [name for name in schema.tables if name not in self.tables]:
            log.warning(
                "P4Info names tables that the JSON lacks, so their entries have no effect: %s. "
                "p4c leaves out a table that is never applied; or the files are of two programs",
                ", ".join(missing)[:200],
            )
        for name in missing:
            self.tables[name], self.table_specs[name] = self._stored(schema.tables[name]), {}
            if schema.tables[name].reference is not None:
                self.members[name] = self._stored(_members_table(schema.tables[name]))
        for named, arrays in ((schema.counters, self.counters), (schema.meters, self.meters)):
            for name, array in named.items():
                if name not in arrays or arrays[name].size != array.size:
                    raise InputError(f"it has no {name} of {array.size} cells, as P4Info says")


def is_plain_call(spec: dict[str, Any]) -> bool:
    """Whether a table only stands for a call of one action, as p4c writes statements."""
    return not spec["key"] and bool(spec.get("default_entry", {}).get("action_entry_const"))


def _shape(table: Table) -> tuple[Any, ...]:
    keys = [(key.kind.replace("OPTIONAL", "TERNARY"), key.bits) for key in table.keys]
    actions = {a.name: [p.bits for p in a.parameters] for a in table.actions}
    return keys, actions, table.reference is None


def _exact_table(
    name: str, keys: dict[str, int], size: int, actions: dict[int, dict[str, Any]]
) -> Table:
    fields = [
        {"id": i, "name": key, "bitwidth": bits, "matchType": "EXACT"}
        for i, (key, bits) in enumerate(keys.items(), 1)
    ]
    references = [{"id": number} for number in actions]
    info = {"preamble": {"id": 0, "name": name}, "size": size, "matchFields": fields}
    return Table(info | {"actionRefs": references}, actions)


def _members_table(table: Table) -> Table:
    """A row for each member that a reference stands for, with its place among them. The first
    parameter of every action is how many there are."""
    count = {"id": 0, "name": "$members", "bitwidth": MOST_MEMBERS.bit_length()}
    actions = {
        number: {
            "preamble": {"id": number, "name": action.name},
            "params": [
                count,
                *({"id": p.id, "name": p.name, "bitwidth": p.bits} for p in action.parameters),
            ],
        }
        for number, action in enumerate(table.actions)
    }
    keys = {"reference": REFERENCE_BITS, "place": MOST_MEMBERS.bit_length()}
    return _exact_table(f"the members of {table.name}", keys, MOST_MEMBERS, actions)
