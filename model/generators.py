"""Generated networks, such as `ring:100`, `grid:4x5` or `mesh:1000,seed=2`.

A mesh, or any shape with a seed, gets random metrics. Otherwise every link has 1 ms of delay.
"""

import itertools
import math
import re
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from qroute.model.network import MAX_ROUTERS
from qroute.model.parsing.topology import Builder
from qroute.support.errors import InputError

Edges = Iterator[tuple[int, int]]
_FORM = re.compile(r"(\d{1,6})(?:x(\d{1,6}))?(?:[,:] ?seed=(\d{1,18}))?")
_MESH_SPAN_MS = 40.0


def _ring(n: int) -> Edges:
    return ((i, (i + 1) % n) for i in range(n if n > 2 else 1))


def _star(n: int) -> Edges:
    return ((0, i) for i in range(1, n))


def _tree(n: int) -> Edges:
    return (((i - 1) // 2, i) for i in range(1, n))


def _line(n: int) -> Edges:
    return itertools.pairwise(range(n))


def _grid(rows: int, columns: int) -> Edges:
    yield from ((i, i + 1) for i in range(rows * columns) if (i + 1) % columns)
    yield from ((i, i + columns) for i in range((rows - 1) * columns))


def _fat_tree(k: int) -> Edges:
    """The core first, then each pod's aggregation routers and its edge routers."""
    half = k // 2
    for pod, i, j in itertools.product(range(k), range(half), range(half)):
        aggregation = half * half + pod * k + i
        yield i * half + j, aggregation
        yield aggregation, aggregation - i + half + j


def _mesh(points: NDArray, random: np.random.Generator) -> Edges:
    """A ring through all routers, so no link is a bridge; near neighbours; and some far links."""
    from scipy.spatial import KDTree

    n, stripes = len(points), max(math.isqrt(len(points) // 2), 1)
    stripe = (points[:, 0] * stripes).astype(int)
    tour = np.lexsort([points[:, 1] * (-1) ** stripe, stripe])
    near = KDTree(points).query(points, min(4, n))[1]
    edges = [
        *zip(tour, np.roll(tour, 1), strict=True),
        *((i, j) for i in range(n) for j in near[i]),
        *enumerate(random.integers(n, size=n)),
    ]
    return iter(sorted({(int(min(e)), int(max(e))) for e in edges if e[0] != e[1]}))


_BY_SIZE: dict[str, Callable[[int], Edges]] = {
    "ring": _ring,
    "star": _star,
    "tree": _tree,
    "line": _line,
}
SHAPES = ("mesh", *_BY_SIZE, "grid", "fat-tree")


def random_metrics(random: np.random.Generator) -> dict[str, float]:
    """Everything but delay. Cost is unrelated to quality, so that the bounds matter."""
    return {
        "jitter_ms": round(random.uniform(0.1, 5), 2),
        "loss_pct": round(0.2 * random.random() ** 3, 3),
        "bandwidth_mbps": float(random.choice([1000, 10_000])),
        "cost": float(random.integers(1, 101)),
    }


def generate(shape: str, parameters: str, builder: Builder) -> None:
    """Give the builder a network of a shape. `parameters` is what follows the colon."""
    form = _FORM.fullmatch(parameters.strip())
    if not form or (form[2] and shape != "grid"):
        example = "4x5" if shape == "grid" else "4"
        raise InputError(f"write it as {shape}:{example} or {shape}:{example},seed=1")
    size, columns = int(form[1]), int(form[2] or form[1])
    if shape == "fat-tree" and size % 2:
        raise InputError("a fat tree needs an even number of pods")
    routers = {"grid": size * columns, "fat-tree": 5 * size * size // 4}.get(shape, size)
    if not 2 <= routers <= MAX_ROUTERS or (shape == "fat-tree" and size > 64):
        raise InputError(
            f"that is {routers:,} routers; the limit is 2 to {MAX_ROUTERS:,}, and 64 pods"
        )

    random = np.random.default_rng(int(form[3] or 1))
    points = random.random((routers, 2))
    if shape == "mesh":
        edges = _mesh(points, random)
    elif shape == "grid":
        edges = _grid(size, columns)
    else:
        edges = _BY_SIZE.get(shape, _fat_tree)(size)
    names = [
        builder.router(i, f"r{i}", points[i].tolist() if shape == "mesh" else None)
        for i in range(routers)
    ]
    for a, b in edges:
        metrics = {"delay_ms": 1.0}
        if shape == "mesh":
            delay_ms = 1 + _MESH_SPAN_MS * math.dist(points[a], points[b])
            metrics = {"delay_ms": round(delay_ms, 2), **random_metrics(random)}
        elif form[3]:
            metrics = {"delay_ms": round(random.uniform(1, 10), 2), **random_metrics(random)}
        builder.link(names[a], names[b], one_way=False, **{**metrics, **builder.defaults})
