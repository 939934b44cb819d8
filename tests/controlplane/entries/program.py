"""A program with one of everything that has a name. Run this module to compile it again."""

import functools
from pathlib import Path

from qroute.controlplane.entries.names import Names
from qroute.p4src import compiler
from qroute.p4src.loading import load_program

SOURCE = Path(__file__).parent / "data" / "named.p4"
COMPILED = SOURCE.parent / "compiled" / "named.json"


@functools.cache
def names():
    return Names(load_program(COMPILED))


if __name__ == "__main__":
    compiler._build(SOURCE.parent, [SOURCE], lambda file: False)
