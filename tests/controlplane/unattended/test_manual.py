"""The commands of docs/controller.md, as printed, on two machines that are network namespaces."""

import re

import pytest

from tests.conftest import require
from tests.controlplane.unattended.lab import BMV2
from tests.helpers import ROOT
from tests.isolated import run_in_namespaces

MANUAL = (ROOT / "docs" / "controller.md").read_text()
MACHINES = """
set -e
mount -t tmpfs none /run
ip netns add a; ip netns add b
for name in eth0 eth1; do ip -n a link add $name type veth peer name $name netns b; done
ip -n a link add eth2 type veth peer name host
for name in lo eth0 eth1 eth2 host; do ip -n a link set $name up; done
for name in lo eth0 eth1; do ip -n b link set $name up; done
ip -n a address add 192.0.2.1/24 dev eth0
ip -n b address add 192.0.2.2/24 dev eth0
ip netns exec a {} &
ip netns exec b {} &
ip netns exec a {} > log &
until grep -q "has a delay" log; do kill -0 $!; sleep 0.1; done
"""


@pytest.mark.real_clock
def test_the_switches_and_the_controller_start_as_printed(kind, tmp_path):
    require("embedded")
    for name, text in re.findall(r"```\w+\n# (\w+\.\w+)\n(.*?)```", MANUAL, re.DOTALL):
        (tmp_path / name).write_text(text)
    [block] = re.findall(r"```sh\n(# on 192.*?)```", MANUAL, re.DOTALL)
    commands = [line.replace(BMV2, kind) for line in block.splitlines() if line[0] != "#"]
    run_in_namespaces("sh", "-c", MACHINES.format(*commands), cwd=tmp_path, timeout=400)
    assert re.search(r"a - b has a delay of \d+\.\d\d ms", (tmp_path / "log").read_text())
