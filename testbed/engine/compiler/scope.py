"""What all parts of the compiled function share: the packet, the switch's state, and its notes."""

import contextlib
from collections.abc import Iterator
from typing import Any

from qroute.testbed.engine import abi
from qroute.testbed.engine.compiler.code import Code, Memory
from qroute.testbed.engine.compiler.headers import Headers, Own
from qroute.testbed.engine.compiler.numbers import Number
from qroute.testbed.engine.compiler.phv import Phv
from qroute.testbed.engine.notes import Site, source_of
from qroute.testbed.engine.resources import Resources


class Scope:
    """If the function is `traced`, it makes a note of every step, and not only for `log_msg`."""

    def __init__(self, resources: Resources, traced: bool) -> None:
        self.resources, self.json, self._traced = resources, resources.program.json, traced
        self.code = code = Code()
        self.layout = Headers(self.json)
        self.sites: list[Site] = []
        self.mentioned = set(_texts([self.json[part] for part in ("actions", "parsers")]))
        self.reads_clock = False
        self.context, self.packet = map(code.memory, code.arguments)
        self.switch = self.packet.get(abi.SWITCH, 0, 1 << 16)
        self.now_ns = self.packet.get(abi.NOW_NS, 0, 1 << 62)
        self.now_us = (self.now_ns // 1000).wrap(48)
        self.start = self.packet.get(abi.START, 0, abi.SLOT_BYTES)
        self.length = self.packet.get(abi.LENGTH, 0, abi.SLOT_BYTES)
        self.buffer = self.packet.follow(abi.BUFFER)
        self.frame = self.buffer.after_bytes(self.start)
        self.state = self.context.follow(abi.STATE_AT).after_words(self.switch * resources.cells)

    def new_phv(self, memory: Memory | None = None) -> Phv:
        """By default on the stack."""
        return Phv(self.code, self.layout, memory or self.code.scratch(self.layout.words))

    def parsed(self, phv: Phv) -> Number:
        """How many bytes of the frame are headers."""
        return phv.own(Own.PARSED).within(0, abi.SLOT_BYTES)

    def _site(self, kind: str, name: str, spec: Any, widths: list[int]) -> int:
        self.sites.append(Site(kind, str(name), source_of(spec), widths))
        return len(self.sites) - 1

    def note(self, kind: str, name: str, spec: Any = None, *values: Number) -> None:
        """Leave a note for `notes` to put into words. `spec` is the part of the JSON."""
        code, context = self.code, self.context
        widths = [value.width for value in values]
        site = self._site(kind, name, spec, widths)
        words = 3 + sum(map(abi.words_for, widths))
        used = context.get(abi.NOTES_USED, 0, abi.NOTE_WORDS)
        fits = used + words <= abi.NOTE_WORDS
        context.increase(abi.NOTES_LOST, fits ^ 1)
        with code.when(fits):
            note, at = context.follow(abi.NOTES_AT).after_words(used), 0
            for value in (code.constant(site), self.switch, self.now_ns, *values):
                note.set(at, value, value.width)
                at += abi.words_for(value.width)
            context.set(abi.NOTES_USED, used + words)

    def trace(self, kind: str, name: str, spec: Any = None, *values: Number) -> None:
        """Like `note`, if the function is traced."""
        if self._traced:
            self.note(kind, name, spec, *values)

    @contextlib.contextmanager
    def untraced(self) -> Iterator[None]:
        """What is written within is no step of the packet's own."""
        traced, self._traced = self._traced, False
        yield
        self._traced = traced

    def fault_if(self, condition: Number, text: str, spec: Any = None) -> None:
        """Where BMv2 would abort, or the engine is at a limit: drop the packet, and say why."""
        context = self.context
        with self.code.when(condition):
            self.trace("fault", text, spec)
            with self.code.when(context.get(abi.FAULT_SITE).equals(0)):
                context.set(abi.FAULT_SITE, self._site("fault", text, spec, []) + 1)
                context.set(abi.FAULT_SWITCH, self.switch)
                context.set(abi.FAULT_NS, self.now_ns)
            self.code.give(abi.DROPPED)


def _texts(tree: Any) -> Iterator[str]:
    """Every operator, primitive and name of a field."""
    waiting = [tree]
    while waiting:
        node = waiting.pop()
        if isinstance(node, str):
            yield node
        elif isinstance(node, list):
            waiting += node
        elif isinstance(node, dict):
            waiting += [value for key, value in node.items() if key != "source_info"]
