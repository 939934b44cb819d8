"""Lets Mininet be imported without `distutils`. Import this first.

Mininet uses that only to compare versions of Open vSwitch, which qroute never runs. Python 3.12 has
dropped it, and where setuptools stands in for it, all of setuptools would be imported.
"""

import sys
import types

if "distutils" not in sys.modules:
    _version = types.ModuleType("distutils.version")
    vars(_version)["StrictVersion"] = lambda text: tuple(map(int, text.split(".")))
    sys.modules.update({"distutils": types.ModuleType("distutils"), "distutils.version": _version})
