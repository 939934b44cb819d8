"""A P4 testbed for QoS routing. docs/api.md describes the public API, and `__init__.pyi` lists it.

A name is imported on first use: pytest loads this package at every start, and so does `--help`.
"""

import importlib
import re

__version__ = "0.1.0"

with open(f"{__path__[0]}/__init__.pyi") as _stub:
    _HOMES = {name: home for home, name in re.findall(r"from (\S+) import (\w+)", _stub.read())}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'qroute' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)
