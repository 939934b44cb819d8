"""A random network, in any format, spelling, unit and order, reads back or is refused."""

import itertools
import random

import pytest

from qroute import InputError
from qroute.model.sources import read_topology
from tests.model.formats.writing import NUMBERS, WRITERS, packed

SEEDS = 150


def random_rows(draw, names):
    """A connected network, with at most one link between two routers."""
    count = draw.randint(2, 7)
    names = names[:count] if names is NUMBERS else draw.sample(names, count)
    pairs = {frozenset((name, draw.choice(names[:i]))) for i, name in enumerate(names) if i}
    pairs |= {frozenset(p) for p in itertools.combinations(names, 2) if draw.random() < 0.3}
    rows = [(*draw.sample(pair, 2), random_values(draw)) for pair in sorted(map(sorted, pairs))]
    return draw.sample(rows, len(rows))


def random_values(draw):
    return {
        "delay_ms": draw.choice([1, 2, 250, draw.randint(1, 40_000) / 1000]),
        "jitter_ms": draw.choice([0, 1, draw.randint(1, 500) / 100]),
        "loss_pct": draw.choice([0, 1, 0.05, draw.randint(1, 900) / 100]),
        "bandwidth_mbps": draw.choice([1, 1.5, 1000, 9953.28, draw.randint(1, 40_000)]),
        "cost": draw.choice([1, 10, draw.randint(1, 65_535)]),
    }


@pytest.mark.parametrize(("write", "file", "names"), WRITERS, ids=[w[0].__name__ for w in WRITERS])
def test_it_is_never_another_network(tmp_path, write, file, names):
    refusals = []
    for seed in range(SEEDS):
        draw = random.Random(seed)
        rows = random_rows(draw, names)
        content, options, held = write(draw, rows)
        (tmp_path / file).write_bytes(packed(draw, content))
        source = file + "".join(f",{key}={value}" for key, value in options.items())
        try:
            links = read_topology(source, tmp_path).network.links
        except InputError as error:
            refusals.append(str(error))
            continue
        wanted = {ends: v for a, b, v in rows for ends in ((a, b), (b, a))}
        assert sorted((link.src, link.dst) for link in links) == sorted(wanted), (source, content)
        for link, name in itertools.product(links, held):
            value = wanted[link.src, link.dst][name]
            assert getattr(link, name) == pytest.approx(value, 1e-9), (name, source, content)
    assert len(refusals) < SEEDS / 4, refusals[:5]
