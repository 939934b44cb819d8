"""A control block, ingress or egress: its conditions, and the tables that it applies."""

import graphlib
from collections.abc import Sequence
from typing import Any

from qroute.p4src.program import well_formed
from qroute.testbed.engine import abi, store
from qroute.testbed.engine.compiler.actions import run_action, run_meter
from qroute.testbed.engine.compiler.calculations import calculate
from qroute.testbed.engine.compiler.code import ADDRESS
from qroute.testbed.engine.compiler.expressions import Expressions
from qroute.testbed.engine.compiler.headers import VALID
from qroute.testbed.engine.compiler.numbers import Number
from qroute.testbed.engine.compiler.phv import Phv
from qroute.testbed.engine.compiler.scope import Scope
from qroute.testbed.engine.compiler.tables import Row, look_up
from qroute.testbed.engine.entries import signed_parameters
from qroute.testbed.engine.refusals import UnsupportedError
from qroute.testbed.engine.resources import StoredTable, is_plain_call

Spec = dict[str, Any]


class Control:
    """One of the JSON's `pipelines`."""

    def __init__(self, scope: Scope, phv: Phv, name: str) -> None:
        self._scope, self._phv, self._code = scope, phv, scope.code
        self._spec = {each["name"]: each for each in scope.json["pipelines"]}[name]
        self._tables = {table["name"]: table for table in self._spec["tables"]}
        self._tests = {test["name"]: test for test in self._spec["conditionals"]}
        self._labels = {node: scope.code.label() for node in (None, *self._tables, *self._tests)}
        self._exited = scope.code.variable(0, 1)

    def run(self) -> None:
        """Write its code."""
        code, labels = self._code, self._labels
        self._scope.trace("control", self._spec["name"])
        self._exited.set(0)
        code.goto(labels[self._spec["init_table"]])
        for name in self._in_order():
            code.place(labels[name])
            if name in self._tables:
                with well_formed(f"table {name}"):
                    self._apply(self._tables[name])
            else:
                with well_formed(f"condition {name}"):
                    self._test(self._tests[name])
        code.place(labels[None])

    def _in_order(self) -> list[str]:
        graph = {name: [t["true_next"], t["false_next"]] for name, t in self._tests.items()}
        for name, table in self._tables.items():
            graph[name] = [*table["next_tables"].values(), table.get("base_default_next")]
        try:
            order = list(graphlib.TopologicalSorter(graph).static_order())
        except graphlib.CycleError as cycle:
            raise UnsupportedError(f"the loop through {cycle.args[1][0]}") from None
        return [name for name in reversed(order) if name is not None]

    def _test(self, spec: Spec) -> None:
        holds = Expressions(self._scope, self._phv, spec=spec).number(spec["expression"])
        self._scope.trace("condition", spec["name"], spec, holds)
        self._code.goto_if(holds, self._labels[spec["true_next"]])
        self._code.goto(self._labels[spec["false_next"]])

    def _apply(self, spec: Spec) -> None:
        scope, code = self._scope, self._code
        if is_plain_call(spec):
            default = spec["default_entry"]
            data = [code.constant(int(digits, 16)) for digits in default["action_data"]]
            self._run(spec, scope.resources.actions[default["action_id"]], data, code.constant(0))
            return
        stored, keys = scope.resources.tables[spec["name"]], list(map(self._key, spec["key"]))
        found = look_up(scope, stored, keys) if keys else code.constant(0)
        scope.trace("table", spec["name"], spec, found, *keys)
        is_hit = found.differs(0)
        if stored.direct_words:
            with code.when(is_hit):
                self._use_entry(spec, stored, found)
        if stored.table.reference is not None:
            self._apply_profile(spec, stored, found)
            return
        entry = code.variable(*ADDRESS)
        entry.set(found)
        with code.when(is_hit.equals(0)):
            defaults = scope.context.follow(stored.descriptor + store.DEFAULTS_AT)
            default_row = defaults.after_words(scope.switch * stored.layout.words)
            entry.set(default_row.address())
            if "default_entry" not in spec:
                with code.when((default_row.get(0) & store.IN_USE).equals(0)):
                    self._go_on(spec, None, is_hit)
        self._dispatch(spec, stored, entry.get(), is_hit)

    def _key(self, key: Spec) -> Number:
        """A field of an invalid header matches as zero."""
        names = [key["target"], VALID] if key["match_type"] == "valid" else key["target"]
        field = self._phv.field(*names)
        value = self._phv.is_valid(field.header).choose(self._phv.bits_of(field), 0)
        return value & int(key["mask"], 16) if key.get("mask") else value

    def _use_entry(self, spec: Spec, stored: StoredTable, found: Number) -> None:
        """Its direct counter, its time of use and its direct meter."""
        scope, code = self._scope, self._code
        own = code.memory(found).after_words(stored.layout.words - stored.direct_words)
        spare = code.scratch(stored.direct_words)
        with code.when(is_rehearsal := scope.context.get(abi.REHEARSING)):
            spare.copy_from(own, 8 * stored.direct_words)
        direct = code.memory(is_rehearsal.choose(spare.address(), own.address()))
        direct.increase(store.PACKETS, 1)
        direct.increase(store.BYTES, scope.length)
        direct.set(store.LAST_HIT_NS, scope.now_ns)
        if name := spec.get("direct_meters"):
            meter = {each["name"]: each for each in scope.json["meter_arrays"]}[name]
            colour = run_meter(scope, direct.after_words(store.METER), meter)
            scope.trace("meter", name, None, colour)
            self._phv.set(self._phv.field(*meter["result_target"]), colour)

    def _apply_profile(self, spec: Spec, stored: StoredTable, found: Number) -> None:
        scope, code, members = self._scope, self._code, self._scope.resources.members[spec["name"]]
        assert stored.table.reference is not None
        hit, nothing = code.constant(1), code.label()
        code.goto_if(found.equals(0), nothing)
        reference = Row(code.memory(found), stored.layout).column(stored.table.reference)
        member = look_up(scope, members, [reference, code.constant(0)])
        code.goto_if(member.equals(0), nothing)
        profile = {p["name"]: p for p in self._spec["action_profiles"]}[spec["action_profile"]]
        if "selector" in profile:
            count_field = members.table.actions[0].parameters[0]
            count = Row(code.memory(member), members.layout).field(count_field)
            hashed = calculate(scope, self._phv, profile["selector"])
            place = hashed.wrap(32) % count  # BMv2 keeps no more of it
            member = look_up(scope, members, [reference, place])
            code.goto_if(member.equals(0), nothing)
        self._dispatch(spec, members, member, hit, hidden_parameters=1)
        code.place(nothing)
        self._go_on(spec, None, found.differs(0))

    def _dispatch(
        self,
        spec: Spec,
        stored: StoredTable,
        entry: Number,
        is_hit: Number,
        hidden_parameters: int = 0,
    ) -> None:
        """Run the action that an entry names."""
        code, table = self._code, stored.table
        row = Row(code.memory(entry), stored.layout)
        actions = [self._scope.resources.actions[number] for number in spec["action_ids"]]
        by_index = {table.action_index[action["name"]]: action for action in actions}
        cases = {index: code.label() for index in by_index}
        code.goto_case(row.column(table.action), cases)
        self._go_on(spec, None, is_hit)
        for index, action in by_index.items():
            code.place(cases[index])
            parameters = table.actions[index].parameters[hidden_parameters:]
            data = [row.field(parameter) for parameter in parameters]
            for place in sorted(signed_parameters(spec, action["id"])):
                is_own_default = row.memory.get(0) & store.IS_OWN_DEFAULT
                is_own = is_hit.choose(int("entries" in spec), is_own_default)
                signed = data[place].wrap(parameters[place].bits, signed=True)
                data[place] = is_own.choose(signed, data[place])
            self._scope.trace("action", action["name"], action, *data)
            self._run(spec, action, data, is_hit)

    def _run(self, spec: Spec, action: Spec, data: Sequence[Number], is_hit: Number) -> None:
        with well_formed(f"action {action['name']}"):
            run_action(self._scope, self._phv, action, data, self._exited)
        if "exit" in self._scope.mentioned:
            self._code.goto_if(self._exited.get(), self._labels[None])
        self._go_on(spec, action["name"], is_hit)

    def _go_on(self, spec: Spec, action: str | None, is_hit: Number) -> None:
        following = spec["next_tables"]
        by_action = following.get(action, spec.get("base_default_next"))
        self._code.goto_if(is_hit, self._labels[following.get("__HIT__", by_action)])
        self._code.goto(self._labels[following.get("__MISS__", by_action)])
