"""How long commands take with warm caches, against starting Python and importing NumPy.

A `cold_first_packet` is on `sim`, from a new process until a flow has delivered. It has qroute's
own kernels and p4c's JSON, but not the program's machine code. The tutorials' solutions need p4c
and `$QROUTE_TUTORIALS`; p4c's time is given apart.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.measure import Row, UnavailableError, children_cpu_s, seconds, spread
from qroute.p4src.p4c import P4C, compile_p4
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
import json, os, qroute, sys
topology, program, src, dst = json.loads(sys.argv[1])
net = qroute.start(topology, program=program, backend="sim")
assert net.start_flow(src, dst, duration=0.01).wait().received
os._exit(0)
"""
EXERCISES = {
    "basic": "pod-topo/topology.json",
    "basic_tunnel": "topology.json",
    "mri": "topology.json",
    "link_monitor": "pod-topo/topology.json",
}


def cold_program_s(*arguments: object) -> tuple[float, float]:
    """The wall and CPU time of `OWN_PROGRAM`, with no machine code of any P4 program."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernels").symlink_to(cache_folder() / "kernels")
        command = [sys.executable, "-c", OWN_PROGRAM, json.dumps(arguments)]
        environment, before_s = os.environ | {"QROUTE_CACHE": folder}, children_cpu_s()
        wall_s = seconds(partial(subprocess.run, command, env=environment, check=True))
        return wall_s, children_cpu_s() - before_s


def cold_row(name: str, *arguments: object) -> Row:
    """A first run compiles any of qroute's own kernels that are missing."""
    cold_program_s(*arguments)
    wall_s, cpu_s = zip(*(cold_program_s(*arguments) for _ in range(3)), strict=True)
    return {"cold_first_packet": name, "seconds": spread(wall_s), "cpu_s": spread(cpu_s)}


def exercise_row(exercise: Path) -> Row:
    """Its solution, on its own topology and entries."""
    name, started_s = exercise.name, time.perf_counter()
    compiled = compile_p4(exercise / "solution" / f"{name}.p4")
    p4c_s = time.perf_counter() - started_s
    with tempfile.TemporaryDirectory() as folder:
        program = {"json": f"{folder}/{name}.json", "p4info": f"{folder}/{name}.p4info.json"}
        Path(program["json"]).write_text(compiled.bmv2_json)
        Path(program["p4info"]).write_text(json.dumps(compiled.p4info))
        topology = f"{exercise / EXERCISES[name]},delay=0ms"  # as it is, but without a warning
        row = cold_row(name, topology, program, "h1", "h2")
    return row | {"p4c_s": p4c_s}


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
    yield cold_row("ecmp", "ring:4", "ecmp", "r0", "r2")
    tutorials = os.environ.get("QROUTE_TUTORIALS")
    if not (tutorials and shutil.which(P4C)):
        raise UnavailableError("the tutorials' solutions need p4c and QROUTE_TUTORIALS")
    for name in EXERCISES:
        yield exercise_row(Path(tutorials, "exercises", name))
