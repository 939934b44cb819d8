"""qroute on machines that differ from the developer's."""

import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from qroute import MachineError
from qroute.support import machine
from qroute.testbed.backends import choice
from qroute.testbed.netns import isolation
from tests.conftest import on
from tests.helpers import QROUTE, cli

GIB = 2**30
# It prints whether the kernel came from the cache.
KERNEL = """
from qroute.support.jit import kernel

@kernel
def double(x):
    return 2 * x

print(double(21), len(double.stats.cache_hits))
"""
WITHOUT_LINUX = """
import builtins, io, mmap, os, select, signal, socket, sys, time
import numba, scipy.sparse  # they have their own ways for each system

for module in ("fcntl", "resource", "pwd", "grp", "termios", "pty", "mininet"):
    sys.modules[module] = None
for module, starts in {
    os: ("sched_", "memfd_", "eventfd", "pidfd_", "unshare", "setns", "pipe2", "MFD_", "CLONE_"),
    select: ("epoll", "EPOLL"),
    socket: ("AF_PACKET", "AF_NETLINK", "SO_BINDTODEVICE", "SOCK_NONBLOCK", "SOCK_CLOEXEC"),
    time: ("CLOCK_BOOTTIME", "CLOCK_TAI", "pthread_getcpuclockid"),
    signal: ("pidfd_", "SIGRT", "sigtimedwait"),
    mmap: ("MAP_POPULATE", "MADV_HUGEPAGE"),
}.items():
    for name in [name for name in dir(module) if name.startswith(starts)]:
        delattr(module, name)

def without_proc(path, *rest, real=io.open, **options):
    if str(path).startswith(("/proc", "/sys")):
        raise FileNotFoundError(path)
    return real(path, *rest, **options)

builtins.open = io.open = without_proc
from qroute.cli.main import main
main()
"""


def python(*words, **environment):
    command = [sys.executable, *map(str, words)]
    changed = os.environ | {name: str(value) for name, value in environment.items()}
    return subprocess.run(command, env=changed, capture_output=True, text=True, timeout=600)


@pytest.fixture
def program(tmp_path):
    (tmp_path / "program.py").write_text(KERNEL)
    return tmp_path / "program.py"


def test_a_damaged_kernel_is_compiled_again(program, tmp_path):
    cache = tmp_path / "cache"
    assert python(program, QROUTE_CACHE=cache).stdout == "42 0\n"
    [kept] = [path for path in cache.rglob("*") if path.is_file()]
    whole = kept.read_bytes()
    for damaged in (b"", whole[:500] + bytes(100) + whole[600:]):
        kept.write_bytes(damaged)
        assert python(program, QROUTE_CACHE=cache).stdout == "42 0\n"
    program.with_name("fcntl.py").write_text("raise ImportError")  # it takes no lock either
    assert python(program, QROUTE_CACHE=cache).stdout == "42 1\n"


def test_a_home_that_cannot_be_written_to_has_one_spare_cache(program, tmp_path):
    where = {"QROUTE_CACHE": "", "XDG_CACHE_HOME": "", "HOME": program, "TMPDIR": tmp_path}
    first, second = python(program, **where), python(program, **where)
    assert (first.stdout, second.stdout) == ("42 0\n", "42 1\n")
    assert "set QROUTE_CACHE" in second.stderr


def test_numba_may_not_be_switched_off():
    done = cli("plan", "ring:3", status=3, env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    assert "NUMBA_DISABLE_JIT is set" in done.stderr


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/pod/box\n",
            "cgroup/pod/box/cpu.max": "max 100000",
            "cgroup/pod/box/memory.max": "max",
            "cgroup/pod/cpu.max": "250000 100000",
            "cgroup/pod/memory.max": f"{4 * GIB}",
            "cgroup/pod/memory.stat": f"anon {GIB}\nfile {2 * GIB}\nanon_thp 5\n",
        },
        {
            "proc/self/cgroup": "5:cpu,cpuacct:/docker/1\n4:memory:/docker/1\n",
            "cgroup/cpu,cpuacct/cpu.cfs_quota_us": "300000",
            "cgroup/cpu,cpuacct/cpu.cfs_period_us": "100000",
            "cgroup/memory/memory.limit_in_bytes": f"{3 * GIB}",
        },
    ],
    ids=["version 2", "version 1"],
)
def test_a_cgroup_limits_cores_and_memory(files, tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(48))
    assert machine.usable_cores() == 48
    for name, text in (files | {"proc/meminfo": "MemAvailable:   99999999 kB\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (machine.usable_cores(), machine.available_bytes()) == (3, 3 * GIB)


@on("sim", "embedded")
def test_the_soft_limit_on_open_files_is_raised_and_the_hard_one_named(qroute_backend, tmp_path):
    def start(hard):
        return python(
            "-c",
            f"import resource; resource.setrlimit({resource.RLIMIT_NOFILE}, (30, {hard}))\n"
            f"import qroute; links = [('a', 'b', 1)] * 40\n"
            f"qroute.start(links, backend='{qroute_backend}', captures='{tmp_path}').close()",
        )

    assert start(hard=200).returncode == 0
    assert "open files, and the hard limit is 40" in start(hard=40).stderr


def test_apparmor_is_named_with_the_mend(tmp_path, monkeypatch):
    setting = tmp_path / isolation._APPARMOR.name
    refusal = subprocess.CompletedProcess([], 1, "", "unshare: write failed /proc/self/uid_map")
    monkeypatch.setattr(isolation, "_APPARMOR", setting)
    monkeypatch.setattr(isolation, "unshare_command", isolation.unshare_command.__wrapped__)
    monkeypatch.setattr(subprocess, "run", lambda *words, **options: refusal)
    monkeypatch.setattr(shutil, "which", lambda tool, path=None: tool)
    assert "AppArmor" not in choice.obstacle("embedded")
    setting.write_text("1\n")
    assert f"sysctl -w kernel.{setting.name}=0" in choice.obstacle("embedded")  # doctor's advice
    with pytest.raises(MachineError, match="AppArmor"):
        choice.choose("bmv2")


@pytest.mark.parametrize(
    "words", ["plan ring:4", "path ring:4 r1 r3", "run scenario.yaml --backend sim"]
)
def test_sim_plan_and_path_need_nothing_of_linux(words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "scenario.yaml").write_text(
        "topology: ring:4\nflows: [{from: r1, to: r3, policy: voip, duration: 1s}]"
    )
    done = python("-c", WITHOUT_LINUX, *words.split())
    assert done.returncode == 0, done.stderr[-3000:]
    assert done.stdout


def test_sim_and_planning_never_read_the_time_of_day():
    root = Path(machine.__file__).resolve().parent.parent
    layers = ("support", "model", "controlplane", "traffic", "scenarios", "testbed/backends")
    sources = [path for layer in layers for path in (root / layer).rglob("*.py")]
    readers = [
        path.name
        for path in sources
        if any(call in path.read_text() for call in ("time.time(", "time.time_ns("))
    ]
    assert readers == ["client.py"]  # for an election id, which is no duration


@pytest.mark.parametrize(("words", "status"), [("schema", 0), ("--help", 0), ("topo nowhere", 2)])
def test_a_closed_pipe_changes_no_exit_status(words, status):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*QROUTE, *words.split()], stdout=writer, stderr=writer)
    os.close(writer)
    assert done.returncode == status
