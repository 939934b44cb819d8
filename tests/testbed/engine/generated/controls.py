"""A random ingress or egress control.

No statement reads a field of an invalid header, which P4 leaves undefined. So a header that a
packet may lack is read only within `if (header.isValid())`, where nothing changes what is valid.
"""

from typing import NamedTuple

from tests.testbed.engine.differential.drawing import number
from tests.testbed.engine.generated.expressions import NARROW, Expressions, Field, Type, some_type
from tests.testbed.engine.generated.headers import BYTE, within
from tests.testbed.engine.generated.tables import HASHES, Action, Table

GROUPS, SESSIONS, FIELD_LISTS = (1, 2), (1, 2), (1, 2)
MOST_TURNS = 2  # `meta.turn` counts how often a packet has been copied or sent round


class Traits(NamedTuple):
    """What a program may use."""

    copies: bool
    recirculates: bool
    loops: bool  # p4c has them from 1.2.5 on
    wide_indexes: bool


class Place(NamedTuple):
    """Where a statement stands."""

    readable: list[Field]
    writable: list[Field]
    depth: int = 2  # how many more blocks may nest
    in_action: bool = False
    is_guarded: bool = False  # it relies on a header being valid
    is_plain: bool = False  # only assignments and ifs, as p4c wants within an action's `if`
    in_loop: bool = False

    def within(self, **changes):
        return self._replace(depth=self.depth - 1, is_plain=self.in_action)._replace(**changes)

    def with_fields(self, fields):
        return self._replace(readable=self.readable + fields * 2, writable=self.writable + fields)


class Control:
    def __init__(self, draw, name, headers, traits):
        self._draw, self._name, self._headers, self._traits = draw, name, headers, traits
        self._declarations, self.tables, self._count = [], [], 0
        standard = {"ingress_port": 9, "packet_length": 32, "instance_type": 32}
        standard |= {"egress_port": 9, "egress_rid": 16} if name == "egress" else {"egress_spec": 9}
        fields = [Field(f"standard.{field}", Type(bits)) for field, bits in standard.items()]
        writable = headers.work * 2 + headers.meta
        self._top = Place(headers.keys + writable + fields, writable)

    def write(self, count):
        """Its declarations, and so many statements."""
        statements = [self._statement(self._top) for _ in range(count)]
        return self._declarations, statements

    def _new_name(self, kind):
        self._count += 1
        return f"{self._name}_{kind}{self._count}"

    def _values(self, place):
        truths = [f"{header.name}.isValid()" for header in self._headers.optional[:4]]
        truths += ["meta.flag", "standard.parser_error == error.NoError"]
        return Expressions(self._draw, place.readable, truths, choices=not place.in_loop)

    def _block(self, place):
        statements = (self._statement(place) for _ in range(self._draw.randint(1, 2)))
        return f"{{ {' '.join(statements)} }}"

    def _statement(self, place):
        forms = {self._assignment: 6}
        if place.depth:
            forms |= {self._if: 2, self._guarded: 2}
            if self._traits.loops and not place.is_plain:
                forms[self._loop] = 2
        if not place.is_plain:
            forms |= {self._hash: 1, self._extern: 2, self._steer: 1}
            if not place.is_guarded:
                forms[self._on_headers] = 4
        if not (place.in_action or place.in_loop):
            forms |= {self._action_call: 1, self._copy: 5 * self._traits.copies}
            if place.depth and len(self.tables) < 3:
                forms |= {self._table: 7, self._switch: 0.5}
        [form] = self._draw.choices(list(forms), forms.values())
        return form(place)

    def _assignment(self, place):
        draw, values = self._draw, self._values(place)
        name, kind = draw.choice(place.writable)
        if draw.random() < 0.1:
            return f"meta.flag = {values.condition()};"
        if not kind.signed and draw.random() < 0.15:
            low, high = sorted(draw.randrange(kind.bits) for _ in range(2))
            name, kind = f"{name}[{high}:{low}]", Type(high - low + 1)
        return f"{name} = {values.value(kind)};"

    def _if(self, place):
        otherwise = f" else {self._block(place.within())}" if self._draw.random() < 0.4 else ""
        return f"if {self._values(place).condition()} {self._block(place.within())}{otherwise}"

    def _guarded(self, place):
        draw, headers = self._draw, self._headers
        header = draw.choice(headers.optional)
        fields, condition = header.fields, f"{header.name}.isValid()"
        stacks = [(name, *shape) for name, shape in headers.stacks.items() if shape[0] != "union_t"]
        if stacks and draw.random() < 0.3:  # an element that the packet chooses
            stack, kind, size = draw.choice(stacks)
            last = min(size - 1, 1)
            fields = within(f"{stack}[hdr.keys.length & {last}]", headers.types[kind])
            condition = f"{stack}[0].isValid() && {stack}[{last}].isValid()"
        block = self._block(place.within(is_guarded=True).with_fields(fields))
        return f"if ({condition}) {block}"

    def _loop(self, place):
        draw, counter = self._draw, Field(self._new_name("i"), BYTE)
        inner = place.within(in_loop=True)._replace(readable=place.readable + [counter] * 4)
        name, leave = counter.name, draw.choice(["break", "continue"])
        early = f"if {self._values(inner).condition(0)} {{ {leave}; }} " * (draw.random() < 0.5)
        end = draw.choice(["3", "(bit<8>)hdr.keys.length"])
        head = f"bit<8> {name} = 0; {name} < {end}; {name} = {name} + 1"
        return f"for ({head}) {{ {early}{self._statement(inner)} }}"

    def _hash(self, place):
        draw, values, target = self._draw, self._values(place), self._draw.choice(place.writable)
        inputs = [field.name for field in draw.sample(place.readable, draw.randint(1, 3))]
        inputs += [values.operand(some_type(draw))] * (draw.random() < 0.3)
        base, size = (values.operand(Type(draw.choice([4, 16, 32, 64])), 0) for _ in range(2))
        algorithm = f"HashAlgorithm.{draw.choice(HASHES)}"
        result = "meta.hashed" if target.type.signed else target.name
        return f"hash({result}, {algorithm}, {base}, {{ {', '.join(inputs)} }}, {size});"

    def _extern(self, place):
        """Copies of one packet race in BMv2's threads, so no register is in their way."""
        draw, values, traits = self._draw, self._values(place), self._traits
        name, (target, kind) = self._new_name("extern"), draw.choice(place.writable)
        index_type = Type(draw.choice([3, 32, 40]) if traits.wide_indexes else 32)
        index = f"({index_type}){values.value(Type(3), 1)}"
        if draw.random() < 0.1:
            index = values.value(index_type, 0)
        typed = f", {index_type}" * traits.wide_indexes
        races = traits.recirculates or (traits.copies and self._name == "egress")
        if races or draw.random() < 0.4:
            generic = f"<{index_type}>" * traits.wide_indexes
            self._declarations.append(f"counter{generic}(6, CounterType.packets_and_bytes) {name};")
            return f"{name}.count({index});"
        self._declarations.append(f"register<{kind}{typed}>(6) {name};")
        old = self._new_name("old")  # p4c takes a read for a write, even one that is out of range
        write = f"{name}.write({index}, {values.value(kind)});"
        in_range = f"({index_type})(hdr.keys.length & 3)"
        return f"{{ {kind} {old}; {name}.read({old}, {in_range}); {write} {target} = {old}; }}"

    def _steer(self, place):
        draw, values = self._draw, self._values(place)
        forms = {
            f"standard.egress_spec = {values.operand(Type(9))};": 4,
            f"truncate((bit<32>){values.value(Type(7), 0)} + 1);": 2,
            f"standard.priority = {values.operand(Type(3))};": 1,
        }
        if place.depth < 2 and not place.in_loop:
            forms |= {"mark_to_drop(standard);": 1, "exit;": 2}
        return draw.choices(list(forms), forms.values())[0]

    def _on_headers(self, place):
        draw, headers = self._draw, self._headers
        first = draw.choice(headers.optional)
        second = draw.choice([each for each in headers.optional if each.type == first.type])
        forms = [f"{first.name}.setValid();", f"{first.name}.setInvalid();"]
        forms += [f"{first.name} = {second.name};"] * 2
        forms += [f"meta.flag = {first.name} == {second.name};"]
        if first.type != "var_t":
            values = self._values(place)
            listed = ", ".join(values.operand(field.type) for field in first.fields)
            forms.append(f"{first.name} = {{ {listed} }};")
        if headers.unions:
            forms.append(f"{draw.choice(headers.unions)} = {draw.choice(headers.unions)};")
        if headers.stacks:
            stack = draw.choice(list(headers.stacks))
            alike = [
                name for name, shape in headers.stacks.items() if shape == headers.stacks[stack]
            ]
            forms += [f"{stack}.{way}_front({draw.randint(1, 3)});" for way in ("push", "pop")]
            forms += [f"{stack}.push_front(1); {self._first_of(stack)}.setValid();"]
            forms += [f"{stack} = {draw.choice(alike)};"]
        return draw.choice(forms)

    def _first_of(self, stack):
        return f"{stack}[0]" + ".a" * (self._headers.stacks[stack][0] == "union_t")

    def _copy(self, place):
        draw, values, is_ingress = self._draw, self._values(place), self._name == "ingress"
        if is_ingress and draw.random() < 0.3:
            return f"standard.mcast_grp = (bit<16>){values.operand(Type(2))};"
        session = draw.choice([*map(str, SESSIONS), f"(bit<32>){values.value(Type(2), 0)}"])
        way, kept = "CloneType.I2E" if is_ingress else "CloneType.E2E", draw.choice(FIELD_LISTS)
        forms = [f"clone_preserving_field_list({way}, {session}, {kept});"]
        if is_ingress:
            forms.append(f"resubmit_preserving_field_list({kept});")
        if is_ingress and not self._traits.recirculates:  # it forgets its turn
            forms.append(f"clone({way}, {session});")
        if self._traits.recirculates and not is_ingress:
            forms += [f"recirculate_preserving_field_list({kept});"] * 2
        condition = f"meta.turn < {MOST_TURNS} && {values.condition(0)}"
        return f"if ({condition}) {{ meta.turn = meta.turn + 1; {draw.choice(forms)} }}"

    def _action(self, place, direction=""):
        """Parameters without a direction come from an entry."""
        draw, name = self._draw, self._new_name("action")
        parameters = [Field(f"p{i}", some_type(draw)) for i in range(draw.randint(0, 2))]
        inner = self._top._replace(depth=1, in_action=True, is_guarded=place.is_guarded)
        inner = inner._replace(readable=inner.readable + parameters * 10)
        listed = ", ".join(f"{direction} {p.type} {p.name}" for p in parameters)
        body = self._block(inner)
        self._declarations.append(f"action {name}({listed}) {body}")
        return Action(name, parameters)

    def _action_call(self, place):
        draw, values = self._draw, self._values(place)
        if draw.random() < 0.5:
            return f"{self._action(place).call(draw)};"
        action = self._action(place, "in")
        arguments = ", ".join(values.operand(parameter.type) for parameter in action.parameters)
        return f"{action.name}({arguments});"

    def _table(self, place):
        draw, headers = self._draw, self._headers
        actions = [self._action(place) for _ in range(draw.randint(1, 2))]
        samples = dict(headers.samples)
        header = draw.choice(headers.optional)
        if "[" not in header.name and header.name.count(".") == 1:
            samples[header.fields[0]] = [0, 1, 2]  # a key is 0 if its header is invalid
        narrow = [field for field in headers.meta + headers.work if field.type.bits in NARROW]
        samples |= {f: [0, number(draw, f.type.bits)] for f in narrow[:2]}
        table = Table(draw, self._new_name("table"), actions, samples, headers.keys)
        self._declarations.append(table.declaration())
        self.tables.append(table)
        form = draw.choice(["plain", "plain", "hit", "miss", "action_run"])
        if form == "plain":
            return f"{table.name}.apply();"
        if form == "action_run":
            cases = [f"{each.name}: {self._block(place.within())}" for each in actions[:1]]
            cases += [f"default: {self._block(place.within())}"] * (draw.random() < 0.5)
            return f"switch ({table.name}.apply().action_run) {{ {' '.join(cases)} }}"
        return f"if ({table.name}.apply().{form}) {self._block(place.within())}"

    def _switch(self, place):
        key = self._draw.choice(self._headers.keys)
        values = {value & key.type.highest for value in self._headers.samples[key]}
        labels = [key.type.literal(value) for value in sorted(values)]
        cases = [f"{label}: {self._block(place.within())}" for label in [*labels[:2], "default"]]
        return f"switch ({key.name}) {{ {' '.join(cases)} }}"
