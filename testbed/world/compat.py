"""Lets Mininet be imported on Python 3.12 and later. Import this first.

Mininet imports `distutils` only to compare versions of Open vSwitch, which qroute never runs.
"""

import importlib.util
import sys
import types

if importlib.util.find_spec("distutils") is None:
    _version = types.ModuleType("distutils.version")
    vars(_version)["StrictVersion"] = lambda text: tuple(map(int, text.split(".")))
    sys.modules.update({"distutils": types.ModuleType("distutils"), "distutils.version": _version})
