"""A random program's headers and metadata, the parser that fills them, and frames for it.

A frame starts with `hdr.keys`, which nothing writes and whose fields have only a few values, so
that selects and tables often match. Then comes `hdr.work`, and then whatever the parser finds.
"""

from typing import NamedTuple

from tests.testbed.engine.differential.drawing import damaged, number, pack
from tests.testbed.engine.generated.expressions import NARROW, Expressions, Field, Type, some_type

BYTE = Type(8)


class Header(NamedTuple):
    """One that a packet may lack."""

    name: str
    type: str
    fields: list[Field]  # without a varbit


def within(owner, fields):
    return [Field(f"{owner}.{field.name}", field.type) for field in fields]


def declared(fields):
    return " ".join(f"{field.type} {field.name};" for field in fields)


def in_whole_bytes(fields):
    spare = -sum(field.type.bits for field in fields) % 8
    return [*fields, Field("spare", Type(spare))] if spare else fields


class Headers:
    def __init__(self, draw):
        self._draw = draw
        keys = in_whole_bytes([Field("length", Type(3)), *self._fields(5, NARROW * 2 + [32, 72])])
        self._own = {
            "keys": keys,
            "work": in_whole_bytes([Field("sum", Type(16)), *self._fields(5)]),
        }
        self.keys, self.work = (within(f"hdr.{name}", each) for name, each in self._own.items())
        self.samples = {key: [number(draw, key.type.bits) for _ in range(3)] for key in self.keys}
        self.scalars = self._fields(4)
        self.meta = within("meta", self.scalars)
        self.types = {
            name: in_whole_bytes([Field("kind", BYTE), *self._fields(draw.randint(0, 2))])
            for name in ("a_t", "b_t", "var_t")
        }
        self.optional, self.stacks, self.unions, self._members = [], {}, [], []
        for kind in draw.sample(["plain", "stack", "stack", "varbit", "union", "unions"], 3):
            self._add(kind, len(self._members))

    def _fields(self, count, *widths):
        return [Field(f"f{i}", some_type(self._draw, *widths)) for i in range(count)]

    def _add(self, kind, number):
        """Two members of the headers' struct that are alike, so that one can be copied."""
        size, element = self._draw.randint(1, 3), self._draw.choice(["a_t", "b_t"])
        if kind == "varbit" or (kind == "stack" and self._draw.random() < 0.2):
            element = "var_t"
        element = "union_t" if kind.startswith("union") else element
        is_stack = kind in ("stack", "unions")
        for name in (f"m{number}", f"m{number + 1}"):
            self._members.append((name, f"{element}[{size}]" if is_stack else element))
            if is_stack:
                self.stacks[f"hdr.{name}"] = element, size
            for each in [f"hdr.{name}[{i}]" for i in range(size)] if is_stack else [f"hdr.{name}"]:
                self._add_optional(each, element)

    def _add_optional(self, name, kind):
        if kind == "union_t":
            self.unions.append(name)
            self._add_optional(f"{name}.a", "a_t")
            self._add_optional(f"{name}.b", "b_t")
        else:
            self.optional.append(Header(name, kind, within(name, self.types[kind])))

    def declarations(self):
        types = self.types | {f"{name}_t": fields for name, fields in self._own.items()}
        varbit = self._draw.choice([16, 40, 96])
        lines = [
            f"header {name} {{ {declared(fields)}{f' varbit<{varbit}> v;' * (name == 'var_t')} }}"
            for name, fields in types.items()
        ]
        members = " ".join(f"{kind} {name};" for name, kind in self._members)
        return [
            *lines,
            "header_union union_t { a_t a; b_t b; }",
            f"struct headers_t {{ keys_t keys; work_t work; {members} report_t report; }}",
        ]

    def frame(self):
        """Small bytes follow the fixed headers, as a parser's kinds and lengths are small."""
        draw = self._draw
        keys = [(draw.choice(self.samples[key]), key.type.bits) for key in self.keys]
        keys = [(v if draw.random() < 0.9 else number(draw, bits), bits) for v, bits in keys]
        keys[0] = draw.choice([keys[0][0], draw.randrange(8)]), 3
        work = [(number(draw, field.type.bits), field.type.bits) for field in self.work]
        rest = bytes(
            draw.choice([0, 1, 2, 3, draw.getrandbits(8)]) for _ in range(draw.randint(0, 120))
        )
        return damaged(draw, pack(*keys, *work) + rest, share=0.15)

    def parser_states(self):
        """Each state leads only to later ones, but for one that fills a stack."""
        draw = self._draw
        filled = draw.sample(self._members, draw.randint(2, 4))
        filled += filled[:1] * (draw.random() < 0.2)  # one is extracted twice
        names = [f"s{i}" for i in range(len(filled))] + ["accept"]
        start = ["packet.extract(hdr.keys);", "packet.extract(hdr.work);"]
        states = {"start": [*start, *self._steps([]), self._transition(names)]}
        for place, (member, kind) in enumerate(filled):
            element, is_stack = kind.partition("[")[0], "[" in kind
            into, last = (f"hdr.{member}{f'.{end}' * is_stack}" for end in ("next", "last"))
            if element == "union_t":
                part = draw.choice("ab")
                into, last, element = f"{into}.{part}", f"{last}.{part}", f"{part}_t"
            length = f", {self._length()}" if element == "var_t" else ""
            # p4c writes a field of a stack's last union wrongly.
            known = [] if is_stack and "union" in kind else within(last, self.types[element])
            following = names[place + 1 :] + [names[place]] * is_stack * 3
            steps = [f"packet.extract({into}{length});", *self._steps(known)]
            if element == "var_t" and not is_stack and draw.random() < 0.5:
                twin = f"hdr.m{int(member[1:]) ^ 1}"
                steps += [f"{twin}.setValid();", f"{twin}.v = {last}.v;"]
            if is_stack and "union" not in kind and draw.random() < 0.2:
                steps.append(f"meta.count = (bit<8>)hdr.{member}.lastIndex;")
            states[names[place]] = [*steps, self._transition(following, *known[:1])]
        return [f"state {name} {{ {' '.join(steps)} }}" for name, steps in states.items()]

    def _length(self):
        return f"(bit<32>)hdr.keys.length * {self._draw.choice([8, 8, 8, 8, 4, 16])}"

    def _steps(self, known):
        """They read no metadata: in a clone, BMv2 parses again with that of an earlier packet."""
        draw = self._draw
        values = Expressions(draw, self.keys + self.work + known, choices=draw.random() < 0.2)
        steps = []
        for _ in range(draw.choice([0, 0, 1, 2])):
            target, ahead = draw.choice(self.meta + self.work), some_type(draw)
            copied = draw.choice([each for each in self.optional if "[" not in each.name] or [None])
            forms = {
                f"{target.name} = {values.operand(target.type)};": 4,
                f"{target.name} = packet.lookahead<{target.type}>();": 2,
                f"meta.count = (bit<8>)packet.lookahead<bit<{ahead.bits}>>();": 1,
                f"verify({values.condition()} || {values.condition()}, error.Refused);": 1,
                f"packet.advance({draw.choice([self._length(), '16'])});": 1,
                f"{copied.name if copied else 'hdr.report'}.setValid();": 1,
            }
            steps += draw.choices(list(forms), forms.values())
        return steps

    def _transition(self, following, kind=None):
        draw = self._draw
        onward = following[: following.index("accept") + 1]
        if draw.random() < 0.25:
            return f"transition {draw.choice(onward[:2])};"
        keys = draw.sample(self.keys, draw.randint(0 if kind else 1, 2))
        texts = [key.name for key in keys]
        samples = [(key.type, self.samples[key]) for key in keys]
        if kind and (not keys or draw.random() < 0.5):
            texts.append(draw.choice([kind.name, kind.name, "packet.lookahead<bit<8>>()"]))
            samples.append((BYTE, [0, 1, 2, 3]))
        cases = [
            f"({', '.join(self._case(*each) for each in samples)}): {target};"
            for target in [draw.choice(onward), *draw.choices(following, k=draw.randint(0, 2))]
        ]
        cases += [f"default: {following[0]};"] * (draw.random() < 0.85)
        return f"transition select({', '.join(texts)}) {{ {' '.join(cases)} }}"

    def _case(self, kind, samples):
        forms = ["exact", "exact", "ternary"] + ["range"] * (kind.bits <= 4 and not kind.signed)
        return matching(self._draw, self._draw.choice(forms), kind, self._draw.choice(samples))


def matching(draw, form, kind, value):
    """A set round the value, as a select or a constant entry writes it.

    It has no negative number, since BMv2 dies of one there.
    """
    value &= kind.highest
    if form != "exact" and draw.random() < 0.1:
        return "_"
    if form in ("exact", "optional"):
        return kind.literal(value)
    if form == "range":
        bounds = sorted([value, number(draw, kind.bits)])
        return "..".join(map(kind.literal, bounds))
    mask = number(draw, kind.bits) & kind.highest
    if form == "lpm":  # p4c takes no mask of over 64 bits for a prefix
        mask = -1 << draw.randrange(kind.bits if kind.bits <= 64 else 1) & kind.highest
    return f"{kind.literal(value & mask)} &&& {kind.literal(mask)}"
