"""Plays an STF file on one switch, and compares what comes out with what it expects.

As in p4c's own runner, packets are compared port by port and in order, once all are sent; and a
port that the file never names is not watched.
"""

import itertools
import re
from collections import defaultdict
from typing import NamedTuple

from qroute.controlplane.entries.values import whole_number
from qroute.support.errors import InputError, at, unknown
from qroute.testbed.engine.abi import PORTS
from qroute.testbed.engine.pipeline import Pipeline
from qroute.testbed.engine.stf import externs, tables

GAP_NS = 1_000_000  # between packets, for meters and timestamps
# These belong to other targets, and BMv2's runner passes over them.
_FOR_OTHERS = ("check_counter", "remove", "no_packet")


class StfResult(NamedTuple):
    """It has passed if there are no failures."""

    packets: int  # that were sent
    failures: list[str]
    notes: list[str]  # what commands and `log_msg` have shown, and what was not checked


class _Frame(NamedTuple):
    """In hexadecimal. One that is expected may have `*` for any digit, and `$` at its end."""

    line: int
    digits: str


def run_stf(pipeline: Pipeline, text: str, must_check: bool = False) -> StfResult:
    """On its switch 0. Raises `InputError`, with the line, for a command that cannot be run.

    With `must_check`, a file that no program could fail is an error too.
    """
    run = _Run(pipeline)
    for number, line in enumerate(text.split("\n"), 1):
        if words := line.partition("#")[0].split(maxsplit=1):
            with at(f"line {number}"):
                run.command(number, words[0], "".join(words[1:]).strip())
    result = run.result()
    if must_check and not result.failures:
        if not result.packets:
            raise InputError("it checks nothing, since it sends no packet")
        if not run.watched_ports():
            raise InputError("it checks nothing, since it allows any packet on each of its ports")
    return result


class _Run:
    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline, self._externs = pipeline, externs.Externs(pipeline)
        self._expected: dict[int, list[_Frame]] = defaultdict(list)  # by each port that is named
        self._received: dict[int, list[_Frame]] = defaultdict(list)
        self._any: set[int] = set()  # ports on which anything may come
        self._packets, self._failures, self._notes = 0, list[str](), list[str]()

    def command(self, line: int, command: str, rest: str) -> None:
        if command == "add":
            tables.add(self._pipeline, rest)
        elif command == "setdefault":
            tables.set_default(self._pipeline, rest)
        elif command == "packet":
            self._send(line, *_port_and_digits(rest, r"(?:[0-9A-F]{2})*"))
        elif command == "expect":
            port, digits = _port_and_digits(rest, r"[0-9A-F*]*\$?")
            self._expected[port] += [_Frame(line, digits)] if digits else []
            self._any |= set() if digits else {port}
        elif command in externs.COMMANDS:
            with at(command):
                if shown := self._externs.run(command, rest.split()):
                    self._notes.append(f"line {line}: {command} {rest}: {shown}")
        elif command in _FOR_OTHERS:
            self._notes.append(f"line {line}: {command} is not run, as it is not for BMv2")
        elif command != "wait":  # nothing is ever under way
            known = ("add", "setdefault", "packet", "expect", "wait", *externs.COMMANDS)
            raise unknown("command", command[:80], known)

    def _send(self, line: int, port: int, digits: str) -> None:
        self._expected.setdefault(port, [])
        self._packets += 1
        outcome = self._pipeline.run(0, port, bytes.fromhex(digits), self._packets * GAP_NS)
        for exit_port, frame in outcome.sent:
            self._received[exit_port].append(_Frame(line, frame.hex().upper()))
        for note in self._pipeline.take_notes():
            (self._failures if note.is_fault else self._notes).append(f"line {line}: {note.text}")

    def watched_ports(self) -> list[int]:
        return sorted(self._expected.keys() - self._any)

    def result(self) -> StfResult:
        for port in self.watched_ports():
            for pair in itertools.zip_longest(self._expected[port], self._received[port]):
                if failure := _difference(port, *pair):
                    self._failures.append(failure)
        for port in sorted(self._received.keys() - self._expected.keys()):
            count = len(self._received[port])
            self._notes.append(f"port {port} sent {count} packets, but no line names that port")
        return StfResult(self._packets, self._failures, self._notes)


def _port_and_digits(text: str, form: str) -> tuple[int, str]:
    port, *groups = text.split() or [""]
    if not re.fullmatch(form, digits := "".join(groups).upper()):
        raise InputError("after the port come the packet's bytes, as pairs of hexadecimal digits")
    return whole_number(port.lstrip("0") or port[:1], 0, PORTS - 1), digits


def _difference(port: int, expected: _Frame | None, received: _Frame | None) -> str | None:
    if expected is None:
        assert received
        return f"line {received.line}: port {port} sent {received.digits}, which no line expects"
    place = f"line {expected.line}: port {port}"
    if received is None:
        return f"{place} sent no packet for {expected.digits}"
    wanted, got = expected.digits.rstrip("$"), received.digits
    wrong = [i for i, (a, b) in enumerate(zip(wanted, got, strict=False)) if a not in ("*", b)]
    if wrong:
        return f"{place} sent {got}, not {wanted}; byte {wrong[0] // 2} is the first to differ"
    if len(got) < len(wanted) or (len(got) > len(wanted) and wanted != expected.digits):
        return f"{place} sent {len(got) // 2} bytes, not {len(wanted) // 2}: {got}"
    return None
