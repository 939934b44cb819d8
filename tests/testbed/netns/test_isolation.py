"""A run needs no root, disturbs nothing, and leaves nothing behind."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import qroute
from qroute.testbed.backends import real
from qroute.testbed.netns.isolation import search_path
from tests.conftest import with_real_hosts
from tests.helpers import DIAMOND_YAML, INTERRUPTIBLE, eventually, write

FLOW = (
    "flows: [{name: call, from: a, to: d, policy: voip}]\nexpect: [{flow: call, compliant: true}]\n"
)


@contextlib.contextmanager
def running(folder, backend, duration, prefix=()):
    """A `qroute run` whose traffic has started, with a temporary folder of its own."""
    folder.mkdir(exist_ok=True)
    scenario = write(folder / "s.yaml", DIAMOND_YAML, FLOW, f"duration: {duration}\n")
    with subprocess.Popen(
        [*prefix, *INTERRUPTIBLE, "run", scenario, "--backend", backend, "--json"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as run:
        try:
            assert any(line.startswith("Running") for line in run.stderr)
            yield run
        finally:
            run.kill()


def descendants(pid):
    """Each with its command line."""
    found = {}
    for task in Path(f"/proc/{pid}/task").iterdir():
        with contextlib.suppress(FileNotFoundError):
            for child in (task / "children").read_text().split():
                found[int(child)] = Path(f"/proc/{child}/cmdline").read_text().split("\0")
                found |= descendants(child)
    return found


def emulator_pid(user_pid=None):
    """Of the one testbed that a process has started; by default, this one."""
    family = descendants(user_pid or os.getpid())
    [pid] = [pid for pid, words in family.items() if "".join(words[:4]).endswith(".emulator")]
    return pid


def alive(pid):
    with contextlib.suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    return False


def host_network():
    words = ["sh", "-c", "ip -br link; ip -br address; ip route; ip netns; ip rule"]
    state = subprocess.run(words, capture_output=True, env={"PATH": search_path()}).stdout
    settings = ("net/core/rmem_max", "net/ipv6/conf/default/disable_ipv6", "kernel/pty/max")
    return state, [
        path.read_text() for name in settings if (path := Path("/proc/sys", name)).exists()
    ]


@with_real_hosts
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_nothing_is_left_after_a_signal(qroute_backend, how, tmp_path):
    before = host_network()
    with running(tmp_path, qroute_backend, "60s") as run:
        processes = descendants(run.pid)
        [folder] = {
            word
            for words in processes.values()
            for word in words
            if "/qroute-" in word and os.path.isdir(word)
        }
        assert len(processes) >= 7  # unshare, Mininet, the emulator and four hosts
        assert os.stat(folder).st_mode & 0o777 == 0o700
        assert host_network() == before
        os.killpg(run.pid, how)
        assert run.wait(20) in (130, -signal.SIGKILL)
        # A namespace, and its interfaces, go with its last user.
        eventually(lambda: not any(map(alive, processes)), 10)
        assert "Traceback" not in run.stderr.read()
    assert not os.path.exists(folder)
    assert host_network() == before


@with_real_hosts
def test_two_runs_at_once_do_not_collide(qroute_backend, tmp_path):
    with running(tmp_path / "1", qroute_backend, "60s") as first:
        with running(tmp_path / "2", qroute_backend, "1s") as second:
            result = json.load(second.stdout)
        assert first.poll() is None
    assert result["passed"], result["untimely"] or result["failures"]
    assert result["flows"][0]["sent"] == result["flows"][0]["received"]


@with_real_hosts
def test_a_switch_that_dies_ends_the_run_with_its_name_and_log(qroute_backend, tmp_path):
    name = "router 'b'" if qroute_backend == "bmv2" else "the emulator"
    with running(tmp_path, qroute_backend, "60s") as run:
        switches = [pid for pid, words in descendants(run.pid).items() if "2@s2-eth2" in words]
        [victim] = switches if qroute_backend == "bmv2" else [emulator_pid(run.pid)]
        os.kill(victim, signal.SIGKILL)
        assert run.wait(20) == 3
        message = run.stderr.read()
    assert name in message
    assert "was killed by signal 9. Its log:" in message
    assert qroute_backend != "bmv2" or "s2-eth2" in message


@with_real_hosts
def test_an_emulator_that_stays_stopped_ends_the_run(qroute_backend, monkeypatch):
    monkeypatch.setattr(real, "STOPPED_S", 2)
    with qroute.start("line:2", backend=qroute_backend) as net:
        flow, emulator = net.start_flow("r0", "r1", "voip", duration=1), emulator_pid()
        os.kill(emulator, signal.SIGSTOP)
        time.sleep(0.5)
        os.kill(emulator, signal.SIGCONT)
        assert flow.wait().loss_pct == 0
        os.kill(emulator, signal.SIGSTOP)
        with pytest.raises(qroute.MachineError, match=r"the emulator.*has not run for 2 s"):
            net.wait(1)
    assert not alive(emulator)


@with_real_hosts
def test_a_user_without_privileges_can_run_it(qroute_backend, tmp_path):
    """In a user namespace that maps us to an ordinary id, we have no capability at all."""
    ordinary = ["unshare", "--user", "--map-user=4242", "--map-group=4242"]
    if subprocess.run([*ordinary, sys.executable, "-c", ""]).returncode:
        pytest.skip("user namespaces are forbidden here")
    with running(
        tmp_path, qroute_backend, "500ms", ["env", f"TMPDIR={tmp_path}", *ordinary]
    ) as run:
        assert "CapEff:\t0000000000000000" in Path(f"/proc/{run.pid}/status").read_text()
        result = json.load(run.stdout)
    assert result["passed"], result["untimely"] or result["failures"]
