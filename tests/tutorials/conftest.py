"""The exercises of p4lang/tutorials, each in a copy where its solution has been filled in."""

import shutil
from pathlib import Path

import pytest
from google.protobuf import text_format

from qroute.controlplane.p4runtime.config import p4info_of
from qroute.p4src.loading import load_program
from tests.helpers import require_program
from tests.outside import python_for, tutorials


@pytest.fixture
def enter_exercise(tmp_path, monkeypatch):
    """Copies an exercise, and moves to its folder."""
    source = tutorials()
    require_program("p4c-bm2-ss")

    def enter(name):
        folder = tmp_path / "exercises" / name
        shutil.copytree(source / "utils", tmp_path / "utils")
        shutil.copytree(source / "exercises" / name, folder)
        shutil.copytree(folder / "solution", folder, dirs_exist_ok=True)
        monkeypatch.chdir(folder)
        return folder

    return enter


@pytest.fixture
def exercise(start_testbed, enter_exercise):
    """Starts an exercise from its own topology.json, and moves to its folder."""

    def start(name, topology="topology.json", program=None, **options):
        folder = enter_exercise(name)
        return start_testbed(folder / topology, program=program or f"{name}.p4", **options)

    return start


def make(name, p4info_ending=".p4.p4info.txtpb"):
    """Leave what the exercise's Makefile would."""
    program = load_program(Path(f"{name}.p4"))
    for folder in ("build", "logs"):
        Path(folder).mkdir()
    Path(f"build/{name}.json").write_bytes(program.bmv2_json)
    Path(f"build/{name}{p4info_ending}").write_text(text_format.MessageToString(p4info_of(program)))


@pytest.fixture
def controllers_python():
    """The controllers need an old protobuf, and so cannot run in qroute's own environment."""
    packages = "p4runtime-shell, p4.tmp, scapy, ptf, mininet and psutil"
    return python_for("QROUTE_TUTORIALS_PYTHON", packages)
