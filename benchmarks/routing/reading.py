"""Reading a link table of 100,000 rows, against `csv.reader` and `float` on the same file."""

import csv
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.measure import Row, seconds, spread
from qroute.model.sources import read_topology

ROWS, ROUTERS = 100_000, 20_000
TITLES = ("delay_ms", "jitter_ms", "loss_pct", "bandwidth_mbps", "cost")


def plainly(path: Path, numbers: int) -> None:
    """It keeps nothing."""
    with path.open(newline="") as file:
        rows = csv.reader(file)
        next(rows)
        if numbers == 1:
            for _, _, a in rows:
                float(a)
        else:
            for _, _, a, b, c, d, e in rows:
                float(a), float(b), float(c), float(d), float(e)


def run() -> Iterator[Row]:
    random = np.random.default_rng(1)
    src = random.integers(ROUTERS, size=ROWS)
    dst = (src + random.integers(1, ROUTERS, ROWS)) % ROUTERS
    with tempfile.TemporaryDirectory() as folder:
        for numbers in (1, 5):
            values = random.uniform(0.1, 9, (ROWS, numbers)).round(3).tolist()
            with (path := Path(folder, "links.csv")).open("w", newline="") as file:
                table = csv.writer(file)
                table.writerow(["src", "dst", *TITLES[:numbers]])
                table.writerows(
                    [f"r{a}", f"r{b}", *v] for a, b, v in zip(src, dst, values, strict=True)
                )
            both = partial(read_topology, str(path)), partial(plainly, path, numbers)
            ours, theirs = np.array([[seconds(each) for each in both] for _ in range(7)]).T
            times = {"ours_s": spread(ours), "csv_s": spread(theirs)}
            yield {"columns": 2 + numbers, **times, "ratio": spread(ours / theirs)}
