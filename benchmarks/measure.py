"""What the benchmarks share."""

import os
from pathlib import Path
from typing import Any

Row = dict[str, Any]
DATA = Path(os.environ.get("QROUTE_TEST_DATA") or Path(__file__).parents[2] / "shared" / "data")


class UnavailableError(Exception):
    """This machine lacks something that a benchmark needs."""


def data(name: str) -> Path:
    if not (DATA / name).exists():
        raise UnavailableError(f"{name} is not in the test data folder; set QROUTE_TEST_DATA")
    return DATA / name
