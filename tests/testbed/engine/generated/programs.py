"""A whole random v1model program from a seed, with entries and packets for it."""

import random

from tests.testbed.engine.differential.drawing import Updates
from tests.testbed.engine.differential.harness import Question
from tests.testbed.engine.generated.controls import FIELD_LISTS, GROUPS, SESSIONS, Control, Traits
from tests.testbed.engine.generated.expressions import Field, Type
from tests.testbed.engine.generated.headers import Headers, declared, in_whole_bytes
from tests.testbed.engine.generated.tables import HASHES

PACKETS = 40
ERRORS = [
    "PacketTooShort",
    "StackOutOfBounds",
    "HeaderTooShort",
    "ParserInvalidArgument",
    "Refused",
]
STANDARD = {"instance_type": 32, "packet_length": 32, "ingress_port": 9, "egress_port": 9}
STANDARD |= {"egress_rid": 16, "mcast_grp": 16, "priority": 3, "checksum_error": 1}
SHARED = "inout headers_t hdr, inout meta_t meta"
WITH_STANDARD = f"{SHARED}, inout standard_metadata_t standard"


class Generated:
    """Egress ends by writing all metadata into the header `report`, where it can be compared."""

    def __init__(self, seed, loops):
        self._draw = draw = random.Random(seed)
        self._headers = Headers(draw)
        copies = draw.random() < 0.4
        recirculates = copies and draw.random() < 0.5
        self._traits = Traits(copies, recirculates, loops, wide_indexes=draw.random() < 0.3)
        self._controls = [
            Control(draw, name, self._headers, self._traits) for name in ("ingress", "egress")
        ]
        self.source = "\n".join(self._lines()) + "\n"

    def _lines(self):
        headers, (ingress, egress) = self._headers, self._controls
        scalars = [*headers.scalars, Field("count", Type(8)), Field("hashed", Type(32))]
        standard = [Field(name, Type(bits)) for name, bits in STANDARD.items()]
        reported = [*scalars, *standard, Field("flag", Type(1)), Field("failure", Type(3))]
        report = ["hdr.report.setValid();", "hdr.report.flag = (bit<1>)meta.flag;"]
        report += [f"hdr.report.{field.name} = meta.{field.name};" for field in scalars]
        report += [f"hdr.report.{name} = standard.{name};" for name in STANDARD]
        report += [
            f"if (standard.parser_error == error.{name}) {{ hdr.report.failure = {number}; }}"
            for number, name in enumerate(ERRORS, 1)
        ]
        kept = " ".join(f"{self._field_lists()}{declared([field])}" for field in scalars)
        always_kept = f"@field_list({', '.join(map(str, FIELD_LISTS))})"
        return [
            *["#define V1MODEL_VERSION 20200408"] * self._traits.wide_indexes,
            "#include <core.p4>",
            "#include <v1model.p4>",
            "error { Refused }",
            f"header report_t {{ {declared(in_whole_bytes(reported))} }}",
            *headers.declarations(),
            f"struct meta_t {{ {kept} bool flag; {always_kept} bit<2> turn; }}",
            "parser Parse(packet_in packet, out headers_t hdr, inout meta_t meta,",
            "             inout standard_metadata_t standard) {",
            *(f"  {state}" for state in headers.parser_states()),
            "}",
            *self._control("In", *ingress.write(5), before=["standard.egress_spec = 1;"]),
            *self._control("Out", *egress.write(3), after=report),
            f"control Verify({SHARED}) {{ apply {{ {self._checksum('verify')} }} }}",
            f"control Update({SHARED}) {{ apply {{ {self._checksum('update')} }} }}",
            "control Deparse(packet_out packet, in headers_t hdr) { apply { packet.emit(hdr); } }",
            "V1Switch(Parse(), Verify(), In(), Out(), Update(), Deparse()) main;",
        ]

    def _field_lists(self):
        chosen = [str(each) for each in FIELD_LISTS if self._draw.random() < 0.5]
        return f"@field_list({', '.join(chosen)}) " if chosen else ""

    def _control(self, name, declarations, statements, before=(), after=()):
        return [
            f"control {name}({WITH_STANDARD}) {{",
            *(f"  {declaration}" for declaration in declarations),
            f"  apply {{ {' '.join(before)} if (hdr.work.isValid()) {{",
            *(f"    {statement}" for statement in statements),
            f"  }} {' '.join(after)} }}",
            "}",
        ]

    def _checksum(self, purpose):
        """BMv2 leaves the fields of an invalid header out of it."""
        draw, headers = self._draw, self._headers
        if draw.random() < 0.6:
            return ""
        plain = [
            field for each in headers.optional for field in each.fields if "[" not in each.name
        ]
        fields = draw.sample(headers.keys + headers.work[1:] + plain, draw.randint(1, 4))
        listed = ", ".join(field.name for field in fields)
        function = f"{purpose}_checksum{draw.choice(['', '_with_payload'])}"
        algorithm = f"HashAlgorithm.{draw.choice(HASHES)}"
        return f"{function}(hdr.work.isValid(), {{ {listed} }}, hdr.work.sum, {algorithm});"

    def question(self, program):
        """For what p4c has made of the source."""
        draw = self._draw
        updates = Updates(program, draw)
        for control in self._controls:
            for table in control.tables:
                table.fill(updates)
        for group in GROUPS * self._traits.copies:
            updates.group(group, self._replicas())
        for session in SESSIONS * self._traits.copies:
            updates.session(session, self._replicas())
        packets = [(draw.randint(0, 3), self._headers.frame()) for _ in range(PACKETS)]
        return Question(program, list(updates), packets)

    def _replicas(self):
        ports = self._draw.sample(range(1, 6), self._draw.randint(1, 2))
        return [(port, self._draw.choice([0, 1, 65535])) for port in ports]
