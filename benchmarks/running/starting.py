"""How long commands take with warm caches, against starting Python and importing NumPy."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.measure import Row, seconds, spread
from qroute.support.jit import cache_folder
from qroute.testbed.backends.choice import obstacle

ABILENE = "topohub:topozoo/Abilene"
FIRST_PACKET = f"""
import os, qroute, sys
net = qroute.start({ABILENE!r}, backend=sys.argv[1])
flow = net.start_flow("New York", "Seattle", rate="1Mbps")
while not flow._records[0].count("received"):
    net.wait(0.005)
os._exit(0)
"""

OWN_PROGRAM = """
import os, qroute
net = qroute.start("ring:4", program="ecmp", backend="sim")
assert net.start_flow("r0", "r2", duration=0.01).result().received
os._exit(0)
"""


def cold_program_s() -> float:
    """With qroute's own kernels, but no machine code of any P4 program."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernels").symlink_to(cache_folder() / "kernels")
        command, cache = [sys.executable, "-c", OWN_PROGRAM], {"QROUTE_CACHE": folder}
        return seconds(partial(subprocess.run, command, env=os.environ | cache, check=True))


def run() -> Iterator[Row]:
    commands = {
        "numpy": ["-c", "import numpy"],
        "help": ["-m", "qroute", "--help"],
        "plan": ["-m", "qroute", "plan", ABILENE],
    }
    for backend in (name for name in ("embedded", "bmv2") if not obstacle(name)):
        commands[f"first_packet_{backend}"] = ["-c", FIRST_PACKET, backend]
    for name, words in commands.items():
        once = partial(subprocess.run, [sys.executable, *words], capture_output=True, check=True)
        once()
        yield {"command": name, "seconds": spread(seconds(once) for _ in range(3))}
    cold_program_s()
    times_s = spread(cold_program_s() for _ in range(3))
    yield {"command": "first_packet_own_program", "seconds": times_s}
