"""Each fault once, under traffic. docs/controller.md has the command for half an hour of them."""

import json
import sys

import pytest

from tests.conftest import require
from tests.controlplane.unattended import soak
from tests.isolated import run_in_namespaces

pytestmark = pytest.mark.real_clock


def check(figures):
    assert (figures["lost_elsewhere"], figures["duplicated"]) == ({}, 0)
    assert 0 < figures["lost_at_a_failed_switch"] < figures["sent"] / 2
    assert figures["seconds"]["switch frozen: given up"]["most"] < 10
    assert figures["seconds"]["controller frozen: standby in charge"]["most"] < 20


def test_on_our_switches(tmp_path):
    check(soak.soak(tmp_path, soak.OURS))


def test_on_bmv2(tmp_path):
    require("bmv2")
    check(json.loads(run_in_namespaces(sys.executable, "-m", soak.__name__, tmp_path, "--bmv2")))
