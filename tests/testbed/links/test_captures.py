"""A capture that cannot be written whole is an error, and its file stays readable."""

import contextlib
import os
import resource
import subprocess
import time

import pytest
from scapy.utils import RawPcapReader

import qroute
from qroute import Link, MachineError
from qroute.testbed.backends.choice import obstacle
from tests.conftest import everywhere, on
from tests.helpers import QROUTE, eventually, write
from tests.switch.test_program import Switch
from tests.testbed.netns.test_isolation import emulator_pid

LIMIT_BYTES = 1_000_000
CUT_SHORT = r"the capture \S+0-a-b.pcap was cut short: "
FILE_HEADER_BYTES, RECORD_BYTES = 24, 16
ON_A_SMALL_DISK = 'mount -t tmpfs -o size=200k none "$0" && exec "$@"'


def is_whole(path):
    with RawPcapReader(str(path)) as reader:
        lengths = [about.wirelen for _, about in reader]
    return FILE_HEADER_BYTES + RECORD_BYTES * len(lengths) + sum(lengths) == path.stat().st_size


@pytest.fixture
def limit_files():
    """Let no file of a process grow beyond a size."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    yield lambda pid, size: resource.prlimit(pid, resource.RLIMIT_FSIZE, (size, before[1]))
    resource.setrlimit(resource.RLIMIT_FSIZE, before)


@on("sim", "embedded")
def test_the_run_ends_and_the_file_ends_with_a_whole_frame(qroute_backend, limit_files, tmp_path):
    with qroute.start([Link("a", "b")], backend=qroute_backend, captures=tmp_path) as net:
        net.start_flow("a", "b", duration=0.01).wait()  # so that all kernels are compiled
        limit_files(os.getpid() if qroute_backend == "sim" else emulator_pid(), LIMIT_BYTES)
        with pytest.raises(MachineError, match=CUT_SHORT + "File too large"):
            net.start_flow("a", "b", rate="20Mbps", size=1400, duration=1).wait()
    [path] = tmp_path.glob("*.pcap")
    assert LIMIT_BYTES - 1500 < path.stat().st_size <= LIMIT_BYTES
    assert is_whole(path)


@on("embedded")
def test_closing_tells_of_it_if_no_call_has(qroute_backend, limit_files, tmp_path):
    net = qroute.start([Link("a", "b")], backend=qroute_backend, captures=tmp_path)
    limit_files(emulator_pid(), 1)
    then_s = net.time
    while net.time < then_s + 0.5:  # probes cross the link meanwhile
        time.sleep(0.05)
    with pytest.raises(MachineError, match=CUT_SHORT):
        net.close()


@everywhere
def test_a_full_disk_ends_the_command_with_the_name_of_the_capture(qroute_backend, tmp_path):
    if reason := obstacle("embedded"):
        pytest.skip(f"a disk of its own needs namespaces: {reason}")
    text = "topology: [[a, b]]\nflows: [{from: a, to: b, rate: 5Mbps, size: 1400}]\nduration: 1s\n"
    scenario, disk = write(tmp_path / "s.yaml", text), tmp_path / "disk"
    disk.mkdir()
    mounted = ["unshare", "--map-root-user", "--mount", "sh", "-c", ON_A_SMALL_DISK, disk]
    run = [*QROUTE, "run", scenario, "--backend", qroute_backend, "--pcap", "--out", disk]
    done = subprocess.run([*mounted, *run], capture_output=True, text=True, timeout=600)
    assert "Traceback" not in done.stderr
    assert "0-a-b.pcap was cut short: No space left on device" in " ".join(done.stderr.split())
    assert done.returncode == 3


@pytest.mark.real_clock
def test_a_switch_says_so_goes_on_and_exits_with_an_error(limit_files, tmp_path):
    with contextlib.ExitStack() as stack:
        switch = Switch(tmp_path, stack, "--no-p4", "--pcap")
        limit_files(switch.process.pid, 10_000)
        for _ in range(20):
            switch.send(1, bytes(1000))
        eventually(lambda: "_in.pcap was cut short" in switch.log(), 300)
        assert switch.process.poll() is None
        assert switch.stop() == 3
    assert all(map(is_whole, tmp_path.glob("*.pcap")))
