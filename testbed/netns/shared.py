"""The memory that the user's process shares with the emulator."""

import numpy as np

from qroute.support.shared_memory import SharedMemory
from qroute.testbed.links.clock import new_clock
from qroute.testbed.links.trails import new_trails
from qroute.traffic.flows import Traffic


class Shared:
    """Each process makes one on the same memory, before any packet is sent."""

    def __init__(self, memory: SharedMemory, routers: int, slow: float) -> None:
        self.clock = new_clock(memory, slow)
        self.trails = new_trails(memory, routers)
        self.switch_cpu_ns = memory.zeros(routers, np.int64)
        self.traffic = Traffic(memory)
