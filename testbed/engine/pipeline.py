"""A compiled P4 program, with the tables, counters, registers and meters of many switches."""

import contextlib
import ctypes
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.p4runtime.switches import Operation
from qroute.p4src.p4info import digest_widths
from qroute.p4src.program import Program
from qroute.p4src.schema import SWITCH
from qroute.support.errors import InputError
from qroute.support.memory import sparse_zeros
from qroute.support.native import locked
from qroute.testbed.engine import abi, entries, notes, steps
from qroute.testbed.engine.machine_code import Compiled, compile_program
from qroute.testbed.engine.replication import Replication
from qroute.testbed.engine.resources import RANDOM_CELL, Array, Resources, StoredTable
from qroute.testbed.engine.store import Status, Store

_MOST_STEPS = 1000  # that are put into words at once
_SERIALS = itertools.count(1)
_Function = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)


class Outcome(NamedTuple):
    """All that a switch makes of one frame."""

    sent: list[tuple[int, bytes]]  # each port and frame, in order
    digests: list[bytes]  # for `Pipeline.digest_fields`


@functools.lru_cache(maxsize=16)
def _compile(program: Program, traced: bool, target: abi.Target) -> tuple[Resources, Compiled]:
    resources = Resources(program, target)
    return resources, compile_program(resources, traced)


class Pipeline:
    """`mutex` is the address of a pthread mutex, if another thread will run the pipeline."""

    def __init__(
        self,
        program: Program,
        switches: int,
        mutex: int = 0,
        seed: int = 0,
        target: abi.Target = abi.DEFAULT_TARGET,
    ) -> None:
        self.program, self._switches, self._mutex = program, switches, mutex
        self.resources, self._compiled = resources, compiled = _compile(
            program, target.logs_steps, target
        )
        self.phv_words, self.sees_queues = compiled.facts.phv_words, compiled.facts.sees_queues
        self._seeds = np.random.SeedSequence(seed).generate_state(switches, np.uint64) >> 1
        self._state = sparse_zeros(switches, resources.cells)
        self._state[:, RANDOM_CELL] = self._seeds
        record_words = abi.PACKET_SIZE + self.phv_words + abi.SLOT_BYTES // 8
        self._outbox = np.zeros((abi.OUTBOX_SIZE, record_words), np.int64)
        self._notes = np.zeros(abi.NOTE_WORDS, np.int64)
        self._context = context = np.zeros(resources.context_words, np.int64)
        context[abi.STATE_AT], context[abi.NOTES_AT] = _at(self._state), _at(self._notes)
        context[abi.OUTBOX_AT], context[abi.RECORD_BYTES] = _at(self._outbox), 8 * record_words
        context[abi.SERIAL] = next(_SERIALS)
        copying = context if compiled.facts.copies else None
        self.replication = Replication(switches, copying, mutex)
        self.tables = {name: self._table(name) for name in resources.tables}
        self._members = {name: self._store(each) for name, each in resources.members.items()}
        self._value_sets = {name: self._store(each) for name, each in resources.value_sets.items()}
        self.function, self.context = compiled.address, _at(context)

    def _store(self, stored: StoredTable) -> Store:
        descriptor = self._context[stored.descriptor :]
        return Store(stored.table, stored.layout, self._switches, descriptor, self._mutex)

    def _table(self, name: str) -> Store:
        resources, store = self.resources, self._store(self.resources.tables[name])
        default = resources.table_specs[name].get("default_entry") or {}
        store.default_is_const = bool(default.get("action_const"))
        store.start_with(
            entries.constant_rows(resources, name), entries.default_row(resources, name)
        )
        return store

    def watch_ports(self, exits: NDArray, free_ns: NDArray) -> None:
        """`free_ns[exits[switch, port]]` says from when a packet need not wait for that port."""
        self._context[abi.EXITS_AT], self._context[abi.FREE_AT] = _at(exits), _at(free_ns)

    def reset(self, switch: int) -> None:
        """Leave one switch with only what its program brings, as a restart does."""
        for store in (*self.tables.values(), *self._members.values(), *self._value_sets.values()):
            store.reset(switch)
        self.replication.reset(switch)
        self._state[switch] = 0
        self._state[switch, RANDOM_CELL] = self._seeds[switch]

    def _view(self, array: Array) -> NDArray:
        cells = self._state[:, array.first : array.first + array.size * array.words]
        return cells.reshape(self._switches, array.size, array.words)

    def counter(self, name: str) -> NDArray:
        """A live view: switch, index, then packets and bytes."""
        return self._view(self.resources.counters[name])

    def meter(self, name: str) -> NDArray:
        """A live view: switch, index, then the words of `meters.meter_words`."""
        return self._view(self.resources.meters[name])

    def read_register(self, name: str, switch: int) -> list[int]:
        """Each of its cells."""
        with locked(self._mutex):
            cells = self._view(self.resources.registers[name])[switch].copy()
        if cells.shape[1] == 1:
            return list(cells[:, 0].view(np.uint64).tolist())
        return [int.from_bytes(cell.tobytes(), "little") for cell in cells]

    def write_register(self, name: str, switch: int, index: int | None, value: int) -> None:
        """Without an index, into every cell. The value is cut to the register's width."""
        array = self.resources.registers[name]
        data = (value & (1 << array.spec["bitwidth"]) - 1).to_bytes(8 * array.words, "little")
        cells = self._view(array)[switch, ... if index is None else index]
        with locked(self._mutex):
            cells[:] = np.frombuffer(data, np.int64)

    def set_members(self, name: str, switch: int, reference: int, rows: Sequence[NDArray]) -> None:
        """Say which actions a reference of this table stands for. `rows` are the table's own."""
        table, store = self.tables[name].table, self._members[name]
        members = store.table.empty(len(rows))
        for place, (member, row) in enumerate(zip(members, rows, strict=True)):
            member[: store.table.priority] = switch, reference, place
            member[store.table.action] = index = row[table.action]
            count, *parameters = store.table.actions[index].parameters
            count.write(member, len(rows))
            for new, old in zip(parameters, table.actions[index].parameters, strict=True):
                new.write(member, old.read(row))
        first = store.table.empty(1)[0]
        first[: store.table.priority] = switch, reference, 0
        found = store.find(first)
        before = 0 if found is None else found[store.table.column("$members")]
        gone = np.tile(first, (max(before - len(rows), 0), 1))
        gone[:, store.table.column("place")] = np.arange(len(rows), len(rows) + len(gone))
        # The first member gives the count. In this order a packet always finds its member.
        if store.write(Operation.INSERT, members[before:][::-1]).any():
            store.write(Operation.DELETE, members[before:])
            raise InputError(f"the groups of table {name} have too many members")
        store.write(Operation.MODIFY, members[:before])
        store.write(Operation.DELETE, gone)

    def value_set(self, name: str, switch: int) -> list[int]:
        """Each value is the fields of the parser's select, joined."""
        store = self._value_sets[name]
        return [store.table.keys[0].read(row) for row in store.read(switch)]

    def set_value_set(self, name: str, switch: int, values: Sequence[int]) -> None:
        """Replace all that a value set holds."""
        store, wanted = self._value_sets[name], dict.fromkeys(values)
        [key], rows = store.table.keys, store.table.empty(len(wanted))
        if len(wanted) > store.table.size or not all(0 <= value <= key.top for value in wanted):
            raise InputError(f"{name} holds at most {store.table.size} values of {key.bits} bits")
        rows[:, SWITCH] = switch
        for row, value in zip(rows, wanted, strict=True):
            key.write(row, value)
        held = store.read(switch)
        store.write(Operation.DELETE, held[[key.read(row) not in wanted for row in held]])
        assert Status.RESOURCE_EXHAUSTED not in store.write(Operation.INSERT, rows)

    def digest_fields(self, digest: bytes) -> tuple[int, list[int]]:
        """The id that P4Info gives a digest, or 0; and its fields."""
        lists, at, fields = self.program.json.get("learn_lists", ()), 8, []
        if (number := int.from_bytes(digest[:8], "little")) >= len(lists):
            return 0, []  # from the switch's earlier program
        for size in (8 * abi.words_for(n) for n in digest_widths(self.program.json, lists[number])):
            fields.append(int.from_bytes(digest[at : at + size], "little"))
            at += size
        known = self.program.schema.digests.get(lists[number]["name"])
        return known.id if known else 0, fields

    def take_notes(self) -> list[notes.Note]:
        """The lines of `log_msg` and any logged steps since the last call, and the first fault."""
        context, sites = self._context, self._compiled.facts.sites
        if not (context[abi.NOTES_USED] or context[abi.FAULT_SITE]):
            return []
        with locked(self._mutex):
            words = self._notes[: context[abi.NOTES_USED]].copy()
            lost, site, *place = context[abi.NOTES_LOST : abi.FAULT_NS + 1].tolist()
            context[abi.NOTES_USED : abi.FAULT_NS + 1] = 0
        unread = notes.read_notes(words, sites)
        logs_steps = self.resources.target.logs_steps
        most = _MOST_STEPS if logs_steps else None
        found = [self._note(*each) for each in itertools.islice(unread, most)]
        if logs_steps and (lost or next(unread, None)):
            found.append(found[-1]._replace(text="packets come too quickly to log all their steps"))
        elif lost:
            found.append(found[-1]._replace(text=f"{lost:,} more lines of log_msg were not kept"))
        if site:
            found.append(notes.Note(place[0], place[1], notes.fault_line(sites[site - 1]), True))
        return found

    def _note(self, site: notes.Site, switch: int, time_ns: int, values: list[int]) -> notes.Note:
        if site.kind == "log":
            return notes.Note(switch, time_ns, notes.log_line(site.name, values))
        return notes.Note(switch, time_ns, steps.line(site, values, self.resources), is_step=True)

    def run(self, switch: int, port: int, frame: bytes, now_ns: int = 0) -> Outcome:
        """Put one frame through one switch, past no queue."""
        with locked(self._mutex):
            return self._run(self._compiled, switch, port, frame, now_ns)

    def _run(self, code: Compiled, switch: int, port: int, frame: bytes, now_ns: int) -> Outcome:
        if len(frame) > abi.MAX_FRAME:
            raise InputError(f"a frame of {len(frame):,} bytes; the limit is {abi.MAX_FRAME:,}")
        if not 0 <= switch < self._switches:
            raise IndexError(switch)
        process, outcome = _Function(code.address), Outcome([], [])
        buffer = ctypes.create_string_buffer(bytes(abi.HEADROOM) + frame, abi.SLOT_BYTES)
        phv = np.zeros(max(code.facts.phv_words, self.phv_words), np.int64)
        place = ctypes.addressof(buffer), abi.HEADROOM, len(frame)
        packets = [np.array([switch, port, now_ns, *place, abi.STRAIGHT, _at(phv)], np.int64)]
        for packet in packets:  # which grows
            stage, used = packet[abi.STAGE], self._context[abi.OUTBOX_USED]
            result = 0 if stage == abi.DIGEST else process(self.context, _at(packet))
            packets += list(self._outbox[used : self._context[abi.OUTBOX_USED]])
            if result < 0:
                continue
            if stage != packet[abi.STAGE]:
                packets.append(packet)
                continue
            data = ctypes.string_at(int(packet[abi.BUFFER] + packet[abi.START]), packet[abi.LENGTH])
            if stage == abi.DIGEST:
                outcome.digests.append(data)
            else:
                outcome.sent.append((result, data))
        self._context[abi.OUTBOX_USED] = 0
        return outcome

    @contextlib.contextmanager
    def _rehearsing(self, switch: int) -> Iterator[None]:
        with locked(self._mutex):
            context, state = self._context, self._state[switch].copy()
            said = context[abi.NOTES_USED : abi.FAULT_NS + 1].copy()
            context[abi.REHEARSING] = True
            try:
                yield
            finally:
                self._state[switch], context[abi.REHEARSING] = state, False
                context[abi.NOTES_USED : abi.FAULT_NS + 1] = said

    def rehearse(self, switch: int, port: int, frame: bytes) -> Outcome:
        """Like `run`, but it leaves no mark on any counter, meter or register."""
        with self._rehearsing(switch):
            return self._run(self._compiled, switch, port, frame, 0)

    def explain(self, switch: int, port: int, frame: bytes) -> tuple[Outcome, list[steps.Step]]:
        """Like `run`, with each step that the switch takes. It leaves no mark."""
        traced = self._traced()
        with self._rehearsing(switch):
            first = self._context[abi.NOTES_USED]
            outcome = self._run(traced, switch, port, frame, 0)
            return outcome, self._take_steps(traced, first)

    def process_with_steps(self, packet_at: int) -> tuple[int, list[steps.Step]]:
        """Do all that `function` does with the packet at this address, and also give each step.

        A packet that it leaves waiting must come back here for its egress.
        """
        traced, context = self._traced(), self._context
        first, earlier_fault = context[abi.NOTES_USED], context[abi.FAULT_SITE]
        port = _Function(traced.address)(self.context, packet_at)
        if context[abi.FAULT_SITE] != earlier_fault:  # each code numbers its sites in its own way
            site = traced.facts.sites[context[abi.FAULT_SITE] - 1]
            context[abi.FAULT_SITE] = self._compiled.facts.sites.index(site) + 1
        return port, self._take_steps(traced, first)

    def _traced(self) -> Compiled:
        _, traced = _compile(self.program, True, self.resources.target)
        assert traced.facts.phv_words == self.phv_words, "a step must not read a field of its own"
        return traced

    def _take_steps(self, traced: Compiled, first: int) -> list[steps.Step]:
        """Those that have been noted from the word `first` on."""
        words = self._notes[first : self._context[abi.NOTES_USED]]
        self._context[abi.NOTES_USED] = first
        made = ((site, values) for site, *_, values in notes.read_notes(words, traced.facts.sites))
        return list(steps.describe(made, self.resources, self.tables))


def _at(array: NDArray) -> int:
    return int(array.ctypes.data)
