"""Other projects' programs and tests, which are read from outside this one."""

import os
from pathlib import Path

import pytest


def _checkout(variable, inside, what):
    folder = Path(os.environ.get(variable, "")).absolute()
    if not (os.environ.get(variable) and (folder / inside).is_dir()):
        pytest.skip(f"set {variable} to a checkout of {what}")
    return folder


def tutorials():
    return _checkout("QROUTE_TUTORIALS", "exercises", "p4lang/tutorials")


def finsy():
    return _checkout("QROUTE_FINSY", "examples/tests", "byllyfish/finsy, v0.30.0")


def python_for(variable, packages):
    """Their tools need packages, or versions, that qroute's own environment does not have."""
    if not (python := os.environ.get(variable)):
        pytest.skip(f"set {variable} to a Python with {packages}")
    return python


def p4c_samples():
    inside = "testdata/p4_16_samples"
    return _checkout("QROUTE_P4C_SOURCE", inside, "p4lang/p4c, v1.2.4.0 or v1.2.5.16") / inside
