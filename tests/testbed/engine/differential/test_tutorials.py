"""Random and mutated packets through every solution in p4lang/tutorials, on the engine and BMv2."""

from dataclasses import replace

import pytest

from qroute.p4src.p4c import P4C
from tests.conftest import require
from tests.helpers import require_program
from tests.outside import tutorials
from tests.testbed.engine.differential.harness import (
    ask_bmv2,
    ask_engine,
    assert_same,
    differences,
    masked,
    unreached,
    with_fault,
)
from tests.testbed.engine.differential.tutorials import CPU_PORT, IPV4, TCP, forgetful, questions

pytestmark = pytest.mark.real_clock
PACKETS = 2400  # for each exercise
# Each exercise, and what of its program no packet can reach with its entries and empty queues.
UNREACHABLE = {
    "basic": set(),
    "basic_tunnel": set(),
    "calc": set(),
    "ecn": {"MyIngress.drop", "standard_metadata.enq_qdepth >= ECN_THRESHOLD"},
    "firewall": {"not direction == 1"},
    "flowcache": set(),
    "link_monitor": set(),
    "load_balance": {"MyEgress.drop", "MyIngress.ecmp_nhop miss"},
    "mri": {"MyIngress.drop"},
    "multicast": {"MyIngress.drop"},
    "p4runtime": set(),
    "qos": {"MyIngress.drop"},
    "source_routing": set(),
}
# The packets for which a solution reads a field of an invalid header, which P4 leaves undefined.
# There BMv2 has what an earlier packet left, and the engine has zero.
UNDEFINED = {
    # It counts a packet-out by an IPv4 destination that it has not parsed.
    "flowcache": lambda port, frame: port == CPU_PORT,
    # It hashes the TCP ports of any IPv4 packet.
    "load_balance": lambda port, frame: (
        frame[12:14] == IPV4.to_bytes(2) and not (len(frame) >= 54 and frame[23] == TCP)
    ),
}
BURST = 10  # `ecn` marks a packet that finds so many in its queue


@pytest.fixture(autouse=True)
def _tools():
    tutorials()
    require("bmv2")
    require_program(P4C)


def without_times(question, answer):
    """`link_monitor` puts two timestamps in the first record of a probe. Nothing else is masked."""

    def mask(index, frame):
        _, given = question.packets[index]
        is_probe = given[12:14] == b"\x08\x12" and len(given) > 14
        return frame[:21] + bytes(12) + frame[33:] if is_probe else frame

    return masked(answer, mask)


def test_no_exercise_is_left_out():
    found = {path.name for path in (tutorials() / "exercises").iterdir() if path.is_dir()}
    assert found == UNREACHABLE.keys()


@pytest.mark.parametrize("exercise", UNREACHABLE)
def test_the_engine_and_bmv2_give_the_same_bytes_ports_and_counts(exercise):
    asked = questions(exercise, PACKETS)
    burst = 1 if exercise == "mri" else BURST  # so that it writes a queue depth of 0
    is_undefined, frames = UNDEFINED.get(exercise, lambda *_: False), 0
    for whole in asked:
        question = replace(whole, packets=[p for p in whole.packets if not is_undefined(*p)])
        ours, theirs = ask_engine(question), ask_bmv2(question, burst)
        if exercise == "link_monitor":
            ours, theirs = without_times(question, ours), without_times(question, theirs)
        assert_same(question, ours, theirs)
        frames += sum(map(len, theirs["sent"]))
    assert frames > PACKETS / 5
    assert unreached(asked) == UNREACHABLE[exercise]


@pytest.mark.parametrize("exercise", UNDEFINED)
def test_they_agree_on_the_undefined_packets_too_once_bmv2_forgets_earlier_ones(exercise):
    for question in questions(exercise, PACKETS):
        assert any(UNDEFINED[exercise](*packet) for packet in question.packets)
        theirs = ask_bmv2(replace(question, program=forgetful(question.program)), BURST)
        assert_same(question, ask_engine(question), theirs)


def test_a_planted_fault_is_noticed():
    question = questions("basic", PACKETS)[0]
    faulty = with_fault(question, '"op": "+"', '"op": "-"')  # the TTL grows
    assert len(differences(question, ask_engine(faulty), ask_bmv2(question, BURST))) > 20
