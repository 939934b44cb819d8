"""The exercises of p4lang/tutorials, each in a copy where its solution has been filled in."""

import shutil

import pytest

from tests.outside import python_for, tutorials


@pytest.fixture
def exercise(start_testbed, tmp_path, monkeypatch):
    """Starts an exercise from its own topology.json, and moves to its folder."""
    source = tutorials()
    if not shutil.which("p4c-bm2-ss"):
        pytest.skip("p4c-bm2-ss is not on PATH")

    def start(name, topology="topology.json", program=None, **options):
        folder = tmp_path / "exercises" / name
        shutil.copytree(source / "utils", tmp_path / "utils")
        shutil.copytree(source / "exercises" / name, folder)
        shutil.copytree(folder / "solution", folder, dirs_exist_ok=True)
        monkeypatch.chdir(folder)
        return start_testbed(folder / topology, program=program or f"{name}.p4", **options)

    return start


@pytest.fixture
def controllers_python():
    """The controllers need an old protobuf, and so cannot run in qroute's own environment."""
    packages = "p4runtime-shell, p4.tmp, scapy, ptf, mininet and psutil"
    return python_for("QROUTE_TUTORIALS_PYTHON", packages)
