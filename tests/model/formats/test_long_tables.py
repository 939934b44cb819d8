"""A table of many blocks is read as it would be row by row."""

import random

import pytest

from qroute import InputError, Link
from qroute.model.network import Network
from qroute.model.sources import read_topology

ROWS = 4000


@pytest.fixture(params=["São {}", "router {} in Zürich"])
def rows(request):
    """Names of up to eight bytes are numbered in another way than longer ones."""
    choose = random.Random(1)
    pairs = (choose.sample(range(900), 2) for _ in range(ROWS))
    return [
        [*map(request.param.format, pair), str(choose.randrange(1, 999) / 10)] for pair in pairs
    ]


def read(folder, rows):
    (folder / "n.csv").write_text("\n".join(["src,dst,delay_ms", *map(",".join, rows)]))
    return read_topology("n.csv", folder).network


@pytest.mark.parametrize(
    "change",
    [
        lambda a, b, delay: [[a, b, delay]],
        lambda a, b, delay: [[f" {a} ", f"\u200b{b}", delay]],
        lambda a, b, delay: [[f'"{a}"', b, delay]],
        lambda a, b, delay: [[a, b, f"{delay} ms"]],
        lambda a, b, delay: [["src", "dst", "delay_ms"], [a, b, delay]],
        lambda a, b, delay: [["", "", ""], [a, b, delay]],
        lambda a, b, delay: [["alone", "alone", "1"], [b, b, "1"], [a, b, delay]],
    ],
    ids=["plain", "spaces", "quotes", "unit", "header", "blank", "loops"],
)
@pytest.mark.parametrize("row", [0, ROWS // 2, ROWS - 1])
def test_one_row_that_is_written_otherwise(tmp_path, rows, change, row):
    found = read(tmp_path, [*rows[:row], *change(*rows[row]), *rows[row + 1 :]])
    assert found.routers == tuple(dict.fromkeys(end for a, b, _ in rows for end in (a, b)))
    assert found.links == Network(Link(a, b, float(delay)) for a, b, delay in rows).links


@pytest.mark.parametrize(
    ("column", "cell", "message"), [(1, " ", "dst: the cell is empty"), (2, "slow", "delay_ms: ")]
)
def test_a_fault_far_down_has_its_line(tmp_path, rows, column, cell, message):
    rows[3500][column] = cell
    with pytest.raises(InputError, match=f"line 3502: {message}"):
        read(tmp_path, rows)
