"""A packet's way through simple_switch, as the one function that `abi` describes.

Parser, ingress, and then in this order: a clone, a digest, a resubmit, multicast or unicast. After
the queue: egress, a clone, the deparser, and recirculation or the port.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from qroute.p4src.p4info import digest_widths
from qroute.p4src.program import well_formed
from qroute.testbed.engine import abi, replication
from qroute.testbed.engine.compiler.actions import CLONES
from qroute.testbed.engine.compiler.calculations import update_checksums
from qroute.testbed.engine.compiler.control import Control
from qroute.testbed.engine.compiler.expressions import Expressions
from qroute.testbed.engine.compiler.headers import Own
from qroute.testbed.engine.compiler.numbers import Number
from qroute.testbed.engine.compiler.parser import Parser, deparse, deparsed_length
from qroute.testbed.engine.compiler.phv import STANDARD, Phv
from qroute.testbed.engine.compiler.scope import Scope
from qroute.testbed.engine.notes import Site
from qroute.testbed.engine.refusals import UnsupportedError
from qroute.testbed.engine.resources import Resources

# Values of `instance_type`.
_NORMAL, _INGRESS_CLONE, _EGRESS_CLONE, _RECIRCULATED, _REPLICATED, _RESUBMITTED = 0, 1, 2, 4, 5, 6
_COPYING = {*CLONES, "resubmit", "recirculate", "mcast_grp"}
_QUEUEING = (
    "enq_timestamp",
    "enq_qdepth",
    "deq_timedelta",
    "deq_qdepth",
    "egress_global_timestamp",
)


class Facts(NamedTuple):
    """What those who run a compiled program must know about it."""

    phv_words: int  # of a saved PHV
    sees_queues: bool  # egress reads their depths, or the time
    copies: bool  # it can clone, multicast, resubmit or recirculate
    sites: list[Site]


def translate(resources: Resources, traced: bool) -> tuple[str, Facts]:
    """The function's LLVM IR."""
    with well_formed("the JSON"):
        return _Switch(Scope(resources, traced)).translate()


class _Switch:
    def __init__(self, scope: Scope) -> None:
        self._scope, self._code, self._phv = scope, scope.code, scope.new_phv()
        self._copies = bool(scope.mentioned & _COPYING)
        self._saved = scope.packet.follow(abi.PHV)
        self._copy = scope.new_phv(self._saved.after_words(abi.FIELDS))  # if it `_copies`
        self._kept: list[int] = []  # the words of the PHV that wait in a queue
        self._port = scope.code.variable(0, abi.PORTS - 1)
        self._target = scope.resources.target

    def translate(self) -> tuple[str, Facts]:
        """Egress is written first. Only the words that it reads are saved for it, which leaves
        the others free to vanish."""
        scope, code, phv = self._scope, self._code, self._phv
        stage = scope.packet.get(abi.STAGE)
        begin, egress, resume = (code.label() for _ in range(3))
        code.goto(begin)
        code.place(egress)
        sees_queues = self._egress()
        self._kept = list(range(scope.layout.words)) if self._copies else sorted(phv.read)

        code.place(begin)
        phv.memory.clear(scope.layout.words)
        code.goto_if(stage.equals(abi.WAITING), resume)
        self._ingress(stage)
        self._enter_queue(stage)
        self._leave_queue(scope.now_ns, code.constant(0), code.constant(0))
        code.goto(egress)

        code.place(resume)
        self._restore()
        self._port.set(self._saved.get(abi.EGRESS_PORT))
        if self._copies:
            with code.when((replica_id := self._saved.get(abi.REPLICA_ID)) >= 0):
                phv.set_standard("egress_rid", replica_id)
        enqueued_ns = self._saved.get(abi.ENQUEUED_NS, 0, 1 << 62)
        self._leave_queue(
            enqueued_ns, *map(self._saved.get, (abi.ENQUEUE_DEPTH, abi.DEQUEUE_DEPTH))
        )
        code.goto(egress)
        words = abi.FIELDS + len(self._kept)
        return code.text(), Facts(words, sees_queues, self._copies, scope.sites)

    def _ingress(self, stage: Number) -> None:
        scope, code, phv = self._scope, self._code, self._phv
        if self._target.logs_steps:
            scope.trace("receive", "", None, scope.packet.get(abi.PORT), scope.length)
        phv.set_standard("ingress_port", scope.packet.get(abi.PORT))
        phv.set_standard("ingress_global_timestamp", scope.now_us)
        if self._copies:
            with code.when(stage.equals(abi.RETURNING)):
                self._restore()
        phv.set_standard("packet_length", scope.length)
        phv.set_own(Own.LENGTH, scope.length)
        Parser(scope, phv).run()
        Control(scope, phv, "ingress").run()
        if scope.mentioned & set(CLONES):
            self._clone_from_ingress()
        if "generate_digest" in scope.mentioned:
            self._send_digest()
        if "resubmit" in scope.mentioned:
            self._return_to_parser(Own.RESUBMIT_LIST, _RESUBMITTED)
        if "mcast_grp" in scope.mentioned:
            self._multicast()
        self._port.set(phv.standard("egress_spec").wrap(9))
        self._drop_if(self._port.get().equals(self._target.drop_port), "ingress")
        phv.set_standard("instance_type", _NORMAL)

    def _drop_if(self, condition: Number, where: str) -> None:
        with self._code.when(condition):
            self._scope.trace("drop", where)
            self._code.give(abi.DROPPED)

    def _enter_queue(self, stage: Number) -> None:
        """Stop here, unless the port is free."""
        scope, code, port = self._scope, self._code, self._port.get()
        wait, onward = code.label(), code.label()
        if not self._copies:
            code.goto_if(stage.differs(abi.QUEUEABLE), onward)
            way = scope.context.follow(abi.EXITS_AT).get_int32(scope.switch * abi.EXITS + port)
            code.goto_if(way < 0, onward)
            code.goto_if(scope.context.follow(abi.FREE_AT).get(way) <= scope.now_ns, onward)
        code.place(wait)
        self._save()
        self._stamp(self._phv)
        self._saved.set(abi.EGRESS_PORT, port)
        self._saved.set(abi.REPLICA_ID, -1)
        scope.packet.set(abi.STAGE, abi.WAITING)
        code.give(port)
        code.place(onward)

    def _save(self) -> None:
        if self._copies:
            self._copy.memory.copy_from(self._phv.memory, 8 * len(self._kept))
            return
        for place, word in enumerate(self._kept, abi.FIELDS):
            self._saved.set(place, self._phv.memory.get(word))

    def _stamp(self, phv: Phv) -> None:
        """What the traffic manager needs to know of a saved PHV."""
        self._saved.set(abi.PRIORITY, phv.standard("priority").wrap(3))
        self._saved.set(abi.QUEUED_LENGTH, deparsed_length(self._scope, phv).at_least(1))
        self._saved.set(abi.ENQUEUED_NS, self._scope.now_ns)
        self._saved.set(abi.OWNER, self._scope.context.get(abi.SERIAL))

    def _restore(self) -> None:
        """The switch may have been given another program meanwhile."""
        serial = self._scope.context.get(abi.SERIAL)
        self._drop_if(self._saved.get(abi.OWNER).differs(serial), "the queue")
        if self._copies:
            self._phv.memory.copy_from(self._copy.memory, 8 * len(self._kept))
            return
        for place, word in enumerate(self._kept, abi.FIELDS):
            self._phv.memory.set(word, self._saved.get(place))

    def _leave_queue(self, enqueued_ns: Number, ahead: Number, left: Number) -> None:
        phv, now_us, enqueued_us = self._phv, self._scope.now_us, enqueued_ns // 1000
        values = enqueued_us, ahead, now_us - enqueued_us, left, now_us
        for name, value in zip(_QUEUEING, values, strict=True):
            phv.set_standard(name, value)

    def _egress(self) -> bool:
        """Returns whether it can tell when it runs."""
        scope, phv = self._scope, self._phv
        if self._target.priority_queues < abi.DEFAULT_TARGET.priority_queues:
            has_no_queue = phv.standard("priority") >= self._target.priority_queues
            self._drop_if(has_no_queue, "ingress, since its priority has no queue")
        phv.set_standard("egress_port", self._port.get())
        # As on BMv2: a port that is not the drop port, whichever that is.
        phv.set_standard("egress_spec", (self._target.drop_port + 1) % abi.PORTS)
        phv.set_standard("qid", phv.standard("priority"))
        phv.set_standard("packet_length", phv.own(Own.LENGTH))
        Control(scope, phv, "egress").run()
        standard = scope.layout.headers[STANDARD]
        timed = [field for name, field in standard.kind.fields.items() if name in _QUEUEING]
        sees_queues = scope.reads_clock or any(standard.at + f.offset in phv.read for f in timed)
        if scope.mentioned & set(CLONES):
            self._clone_from_egress()
        self._drop_if(phv.standard("egress_spec").equals(self._target.drop_port), "egress")
        update_checksums(scope, phv)
        length = deparse(scope, phv)
        scope.packet.set(abi.LENGTH, length)
        if "recirculate" in scope.mentioned:
            self._return_to_parser(Own.RECIRCULATE_LIST, _RECIRCULATED)
        if "truncate" in scope.mentioned:
            scope.packet.set(abi.LENGTH, phv.truncated(length))
        scope.trace("send", "", None, self._port.get())
        self._code.give(self._port.get())
        return sees_queues

    def _make_copies(self, where: int, number: Number | int, instance_type: int) -> Number:
        """Of the packet with the PHV `_copy`. Returns how many there are."""
        self._copy.clear_requests()
        self._copy.clear_invalid_varbits()
        self._copy.set_standard("instance_type", instance_type)
        self._stamp(self._copy)
        return self._post(replication.copy_packet, where, number)

    def _post(self, service: Any, *arguments: Number | int) -> Number:
        count = self._code.call(service, *self._code.arguments, *arguments)
        too_many = f"a packet has been copied or sent round over {abi.OUTBOX_SIZE:,} times"
        self._scope.fault_if(count.equals(replication.OUTBOX_FULL), too_many)
        return count

    def _each_list(self, section: str, request: Own) -> Iterator[dict[str, Any]]:
        """What the caller writes for each runs if it is the list that the packet has asked for."""
        for spec in self._scope.json.get(section, ()):
            with self._code.when(self._phv.own(request).equals(spec["id"])):
                yield spec

    def _preserve(self, request: Own) -> None:
        """A copy keeps no metadata but what its field list names."""
        self._copy.clear_metadata()
        for spec in self._each_list("field_lists", request):
            for element in spec["elements"]:
                if element["type"] == "field":
                    field = self._phv.field(*element["value"])
                    self._copy.set(field, self._phv.get(field))

    def _clone(self, instance_type: int) -> None:
        session = self._phv.own(Own.SESSION) - 1
        self._preserve(Own.CLONE_LIST)
        count = self._make_copies(replication.TO_SESSION, session, instance_type)
        self._scope.trace("clone", "", None, session, count)
        self._phv.set_own(Own.SESSION, 0)

    def _clone_from_ingress(self) -> None:
        """The clone is the frame as it came, parsed again."""
        scope, copy = self._scope, self._copy
        with self._code.when(self._phv.own(Own.SESSION)):
            copy.memory.clear(scope.layout.words)
            copy.set_standard("ingress_port", scope.packet.get(abi.PORT))
            copy.set_own(Own.LENGTH, scope.length)
            with scope.untraced():
                Parser(scope, copy).run()
            self._clone(_INGRESS_CLONE)

    def _clone_from_egress(self) -> None:
        with self._code.when(self._phv.own(Own.SESSION)):
            self._copy.memory.copy_from(self._phv.memory, 8 * self._scope.layout.words)
            self._clone(_EGRESS_CLONE)

    def _return_to_parser(self, request: Own, instance_type: int) -> None:
        with self._code.when(self._phv.own(request)):
            self._copy.memory.clear(self._scope.layout.words)
            self._preserve(request)
            self._make_copies(replication.TO_PARSER, 0, instance_type)
            self._scope.trace(
                "return", "resubmitted" if instance_type == _RESUBMITTED else "recirculated"
            )
            self._code.give(abi.REPLACED)

    def _multicast(self) -> None:
        with self._code.when(group := self._phv.standard("mcast_grp").wrap(16)):
            self._save()
            count = self._make_copies(replication.TO_GROUP, group, _REPLICATED)
            self._scope.trace("multicast", "", None, group, count)
            self._code.give(count.choose(abi.REPLACED, abi.DROPPED))

    def _send_digest(self) -> None:
        """As words: its place among the JSON's `learn_lists`, and then its fields."""
        scope, values = self._scope, Expressions(self._scope, self._phv)
        for number, spec in enumerate(self._each_list("learn_lists", Own.DIGEST_LIST)):
            widths = digest_widths(scope.json, spec)
            words = 1 + sum(map(abi.words_for, widths))
            if 8 * words > abi.MAX_FRAME:
                raise UnsupportedError(f"the digest {spec['name']}, of {8 * words:,} bytes")
            digest, at = self._code.scratch(words), 1
            digest.set(0, number)
            for element, bits in zip(spec["elements"], widths, strict=True):
                digest.set(at, values.number(element).wrap(bits), bits)
                at += abi.words_for(bits)
            self._post(replication.send_digest, digest.address(), 8 * words)
            scope.trace("digest", spec["name"])
