"""What is left when a switch is given another program, and what its target changes."""

import ctypes

import numpy as np
import pytest
from scapy.layers.l2 import Ether

from qroute.p4src.loading import load_program
from qroute.p4src.program import Program
from qroute.testbed.engine import abi
from qroute.testbed.engine.datapaths import Datapaths
from qroute.testbed.engine.pipeline import Pipeline
from tests.testbed.any_program.conftest import BRIDGE, LOG

FRAME = bytes(Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02", type=LOG))


def flooding(pipeline):
    pipeline.replication.set_group(0, 1, [(2, 0)])
    return pipeline


@pytest.mark.parametrize("drop_port", [0, 1, 511])
def test_egress_drops_nothing_unasked_whichever_the_drop_port(drop_port):
    pipeline = flooding(Pipeline(load_program(BRIDGE), 1, target=abi.Target(drop_port)))
    assert pipeline.run(0, 3, FRAME).sent == [(2, FRAME)]


def test_switches_share_a_program_and_its_last_notes_outlive_it():
    first = load_program(BRIDGE)
    second = Program(first.bmv2_json + b" ", first.p4info)
    datapaths = Datapaths([first] * 2)
    at_the_start = datapaths[0]
    assert datapaths.load(0, second) is datapaths.load(1, second)
    datapaths[1].run(1, 3, FRAME)
    assert datapaths.load(0, first) is datapaths.load(1, first) is at_the_start
    assert [(note.switch, note.text) for note in datapaths.take_notes()] == [
        (1, "a frame on port 3")
    ]
    assert datapaths.take_notes() == []


@pytest.mark.parametrize("is_replaced", [False, True])
def test_a_queued_packet_is_dropped_by_a_new_pipeline_at_the_old_ones_address(is_replaced):
    old, new = (flooding(Pipeline(load_program(BRIDGE), 1)) for _ in range(2))
    old.run(0, 3, FRAME)
    replica = old._outbox[0]
    replica[abi.STAGE] = abi.WAITING
    if is_replaced:
        np.copyto(old._context, new._context)
    process = ctypes.CFUNCTYPE(*[ctypes.c_int64] * 3)(old.function)
    assert process(old.context, replica.ctypes.data) == (abi.DROPPED if is_replaced else 2)
