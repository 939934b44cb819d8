"""Imports Mininet without `distutils`. Import this before Mininet.

Mininet uses that only to compare versions of Open vSwitch, which qroute never runs. Python 3.12 has
dropped it, and where setuptools stands in for it, all of setuptools would be imported. So a
stand-in is lent to Mininet for its import, and the rest of the process never sees it.
"""

import importlib
import sys
import types


def _import_mininet() -> None:
    version = types.ModuleType("distutils.version")
    vars(version)["StrictVersion"] = lambda text: tuple(map(int, text.split(".")))
    stand_ins = {"distutils": types.ModuleType("distutils"), "distutils.version": version}
    sys.modules.update(stand_ins)
    try:
        importlib.import_module("mininet.node")
    finally:
        for name in stand_ins:
            del sys.modules[name]


if "distutils" not in sys.modules:
    _import_mininet()
