"""Importing `qroute.mininet` leaves the rest of the user's process alone."""

import os
import subprocess
import sys

PROGRAM = """
import sys
import qroute.mininet
import mininet.cli, mininet.net, mininet.nodelib, mininet.topolib
from mininet.node import OVSSwitch

print([name for name in sys.modules if name.startswith(("distutils", "setuptools"))])
OVSSwitch.OVSVersion = "1.9.3"
print(OVSSwitch.isOldOVS())

from distutils.version import LooseVersion
print(LooseVersion)
"""


def test_a_script_gets_its_own_distutils(tmp_path):
    (tmp_path / "distutils").mkdir()
    (tmp_path / "distutils" / "__init__.py").touch()
    (tmp_path / "distutils" / "version.py").write_text("LooseVersion = 'my own'")
    environment = os.environ | {"SETUPTOOLS_USE_DISTUTILS": "stdlib"}
    command = [sys.executable, "-c", PROGRAM]
    printed = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
    assert printed.splitlines() == ["[]", "True", "my own"]
