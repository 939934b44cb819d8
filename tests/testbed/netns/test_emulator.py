"""Only the thread that moves frames may touch the links, or a frame could meet half a change."""

import threading
from collections import deque
from types import SimpleNamespace

import numpy as np
import pytest

from qroute.testbed.links import fabric as channels
from qroute.testbed.links.awaited import new_awaited
from qroute.testbed.links.operations import Links
from qroute.testbed.netns.emulator import Emulator

ARC, VALUES = np.array([0]), np.array([[7.0, 0, 0, 100]])


@pytest.fixture
def emulator():
    """One whose thread for frames is the test's own."""
    emulator = Emulator.__new__(Emulator)
    emulator._fabric, emulator._errands = channels.new_wires([1]), deque()
    emulator._sockets = SimpleNamespace(is_called=np.zeros(1, np.int64))
    emulator._network = SimpleNamespace(src=ARC)
    emulator._awaited = new_awaited(np.zeros(1, np.int64))
    emulator._links = Links(emulator._fabric, tap=None, now_ns=None)
    return emulator


@pytest.mark.parametrize(
    ("method", "arguments", "field", "value"),
    [("cut", (ARC, True), "cut", 1), ("shape", (ARC, VALUES, np.zeros(1), ARC), "delay_ns", 7e6)],
)
def test_a_change_of_a_link_waits_for_that_thread(emulator, method, arguments, field, value):
    caller = threading.Thread(target=getattr(emulator.links, method), args=arguments, daemon=True)
    caller.start()
    while caller.is_alive() and not emulator._sockets.is_called[0]:
        caller.join(0.001)
    assert emulator._fabric.channels[field][0] == 0
    emulator._errands.popleft()()
    caller.join()
    assert emulator._fabric.channels[field][0] == value
