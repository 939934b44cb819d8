"""Asks real BMv2.

To record its answers anew, run `python -m tests.testbed.engine.differential.reference`.
"""

import asyncio
import gzip
import json
import os
import select
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from qroute.controlplane.p4runtime.client import RemoteSwitches
from qroute.controlplane.p4runtime.connection import Endpoint
from qroute.controlplane.p4runtime.switches import Operation
from qroute.p4src.qroute import hash_sources, qroute_program
from qroute.testbed.world import linux
from qroute.testbed.world.isolation import search_path, unshare_command
from qroute.traffic.sockets import packet_socket
from tests.testbed.engine.differential.cases import WIRED, make_case, timeless

RECORDING = Path(__file__).parent / "bmv2-answers.json.gz"


def as_question(case):
    tables, packets = case
    return {"tables": tables, "packets": [[port, frame.hex()] for port, frame, _ in packets]}


def ask_bmv2(questions):
    """For each: the sorted [port, frame] that came out, and the counters' growth."""
    done = subprocess.run(
        [*unshare_command(), sys.executable, "-m", __spec__.name, "inside"],
        input=json.dumps(questions),
        capture_output=True,
        text=True,
        cwd=Path(__file__).parents[4],
        env=os.environ | {"PATH": search_path()},
        timeout=120,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def nonzero(cells):
    return [[index, *cell] for index, cell in enumerate(cells.tolist()) if any(cell)]


async def _serve(questions, folder):
    linux.mount_sysfs()
    linux.turn_off_ipv6()
    command = ["simple_switch_grpc", "--no-p4", "--device-id", "1"]
    for port in WIRED:
        subprocess.run(f"ip link add s{port} type veth peer name t{port}".split(), check=True)
        for end in "st":
            linux.set_up(f"{end}{port}", True)
        linux.turn_off_offloads(f"s{port}")
        command += ["-i", f"{port}@s{port}"]
    linux.set_up("lo", True)
    address = f"unix:{folder}/switch.sock"
    subprocess.Popen(
        [*command, "--", "--grpc-server-addr", address, "--priority-queues", "8"], stdout=sys.stderr
    )
    sockets = {port: packet_socket(f"t{port}") for port in WIRED}
    schema = qroute_program().schema
    switch = RemoteSwitches(qroute_program(), [Endpoint("reference", address, 1)])
    await switch.connect()

    async def counters():
        return {name: (await switch.read_counter(name))[0] for name in schema.counters}

    answers = []
    for question in questions:
        for name, rows in question["tables"].items():
            await switch.write(Operation.INSERT, schema.tables[name], np.array(rows))
            assert sorted((await switch.read(schema.tables[name])).tolist()) == sorted(rows), name
        before, out = await counters(), []
        for port, frame in question["packets"]:
            sockets[port].send(bytes.fromhex(frame))
        # Each packet ends in one of four counters, and is sent soon after that.
        for _ in range(50):
            after = await counters()
            grown = {name: after[name] - before[name] for name in after}
            while ready := select.select(sockets.values(), [], [], 0.02)[0]:
                out += [
                    [port, timeless(sock.recv(2000))]
                    for port, sock in sockets.items()
                    if sock in ready
                ]
            count = {name: cells[:, 0].sum() for name, cells in grown.items()}
            ended = sum(count[name] for name in ("drops", "dead_exits", "port_tx", "probes"))
            sent = grown["port_tx"][WIRED, 0].sum() + count["probes"]
            if ended == len(question["packets"]) and len(out) >= sent:
                break
        else:
            raise TimeoutError(f"{ended} packets ended, and {len(out)} came out")
        after = await counters()
        answers.append(
            {"out": sorted(out), "counters": {n: nonzero(after[n] - before[n]) for n in after}}
        )
        for name, rows in question["tables"].items():
            await switch.write(Operation.DELETE, schema.tables[name], np.array(rows))
    return answers


def main():
    if sys.argv[1:] == ["inside"]:
        with tempfile.TemporaryDirectory() as folder:
            print(json.dumps(asyncio.run(_serve(json.load(sys.stdin), folder))))
        return
    questions = [as_question(make_case(seed, 250)) for seed in range(1000, 1008)]
    version = subprocess.run(["simple_switch_grpc", "--version"], capture_output=True, text=True)
    recording = {
        "bmv2": version.stdout.strip(),
        "sources_sha256": hash_sources(),
        "questions": questions,
        "answers": ask_bmv2(questions),
    }
    RECORDING.write_bytes(gzip.compress(json.dumps(recording).encode(), mtime=0))


if __name__ == "__main__":
    main()
