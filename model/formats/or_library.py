"""OR-Library's resource-constrained shortest paths (Beasley and Christofides).

The numbers are `n m K`, K lower limits, K upper limits, n × K uses by vertices, and then m arcs as
`tail head cost` and K uses. The route is from vertex 1 to vertex n.
"""

import math
import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.model import units
from qroute.model.network import MAX_ROUTERS
from qroute.support.errors import InputError, at

_HEADER = re.compile(r"\s*([1-9]\d{0,8})[ \t]+([1-9]\d{0,8})[ \t]+([1-9]\d{0,2})[ \t]*\n")


class Instance(NamedTuple):
    """One problem. A vertex's uses are added to the arcs that enter it."""

    vertices: int
    tail: NDArray  # (arcs,): the vertex that an arc leaves
    head: NDArray  # (arcs,): the vertex that it enters
    metrics: NDArray  # (arcs, 1 + resources): its cost, and its uses
    vertex_uses: NDArray  # (vertices, resources): as the file has them
    upper: NDArray  # (resources,): the limits


def is_or_library(text: str) -> bool:
    """Whether the first line looks like that of an `rcsp` file."""
    return bool(_HEADER.match(text))


def read_or_library(text: str) -> Instance:
    """Raises `InputError`, with the line, for a file that is not whole."""
    numbers, lines = [], []
    for line, content in enumerate(text.split("\n"), 1):
        with at(f"line {line}"):
            for word in content.split():
                numbers.append(units.number(word))
                lines.append(line)
                if not 0 <= numbers[-1] < math.inf:
                    raise InputError(f"{word} must be a number, zero or more")
    vertices, arcs, resources = map(int, numbers[:3])
    if vertices > MAX_ROUTERS:
        raise InputError(f"line {lines[0]}: too many vertices; the limit is {MAX_ROUTERS:,}")
    first_arc = 3 + (2 + vertices) * resources
    if len(numbers) != (needed := first_arc + arcs * (3 + resources)):
        raise InputError(
            f"line {lines[-1]}: the file has {len(numbers):,} numbers, and its first line "
            f"announces {needed:,}"
        )
    limits = np.reshape(numbers[3:first_arc], (-1, resources))
    if limits[0].any():
        raise InputError(f"line {lines[3]}: the lower limits must be zero")
    rows = np.reshape(numbers[first_arc:], (arcs, -1))
    ends = rows[:, :2].astype(np.int64) - 1
    if (wrong := ((ends + 1 != rows[:, :2]) | (ends < 0) | (ends >= vertices)).any(axis=1)).any():
        line = lines[first_arc + int(wrong.argmax()) * (3 + resources)]
        raise InputError(f"line {line}: an arc must join two of the vertices 1 to {vertices}")
    rows[:, 3:] += limits[2:][ends[:, 1]]
    return Instance(vertices, ends[:, 0], ends[:, 1], rows[:, 2:], limits[2:], limits[1])
