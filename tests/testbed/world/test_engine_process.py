"""Only the thread that moves frames may touch the links, or a frame could meet half a change."""

import threading
from collections import deque
from types import SimpleNamespace

import numpy as np
import pytest

from qroute.testbed.links import fabric as channels
from qroute.testbed.links.outside import new_outside
from qroute.testbed.world.engine import Engine

ARC, VALUES = np.array([0]), np.array([[7.0, 0, 0, 100]])


@pytest.fixture
def engine():
    """One whose thread for frames is the test's own."""
    engine = Engine.__new__(Engine)
    engine._fabric, engine._errands = channels.new_wires([1]), deque()
    engine._sockets = SimpleNamespace(is_called=np.zeros(1, np.int64))
    engine._network = SimpleNamespace(src=ARC)
    engine._outside = new_outside(np.zeros(1, np.int64))
    return engine


@pytest.mark.parametrize(
    ("method", "arguments", "field", "value"),
    [("cut", (ARC, True), "cut", 1), ("shape", (ARC, VALUES, np.zeros(1)), "delay_ns", 7e6)],
)
def test_a_change_of_a_link_waits_for_that_thread(engine, method, arguments, field, value):
    caller = threading.Thread(target=getattr(engine, method), args=arguments, daemon=True)
    caller.start()
    while caller.is_alive() and not engine._sockets.is_called[0]:
        caller.join(0.001)
    assert engine._fabric.channels[field][0] == 0
    engine._errands.popleft()()
    caller.join()
    assert engine._fabric.channels[field][0] == value
