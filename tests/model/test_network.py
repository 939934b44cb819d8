"""A network's arrays, against the link table read one row at a time."""

import random

import networkx as nx
import numpy as np
import pytest

from qroute import InputError, Link
from qroute.model.network import Network


def plainly(links):
    """Each arc as (source, port, destination, its port, link, delay)."""
    pairs = []
    for row in links:
        waiting = (p for p in pairs if (p[0].src, p[0].dst, p[1]) == (row.dst, row.src, p[0]))
        first = None if row.one_way else next((p for p in waiting if p[1] is p[0]), None)
        if first:
            first[1] = row
        else:
            pairs.append([row, None if row.one_way else row])
    ports, arcs = {}, []
    for number, (forth, back) in enumerate(pairs):
        a, b = forth.src, forth.dst
        ports[a], ports[b] = ports.get(a, 0) + 1, ports.get(b, 0) + 1
        arcs.append((a, ports[a], b, ports[b], number, forth.delay_ms))
        arcs += [(b, ports[b], a, ports[a], number, back.delay_ms)] if back else []
    return arcs


@pytest.mark.parametrize("share_one_way", [0, 0.3])
def test_rows_become_links_ports_and_arcs(share_one_way):
    for seed in range(200):
        draw = random.Random(seed)
        names = "abcdefghijkl"[: draw.randint(2, 12)]
        links = [
            Link(*draw.sample(names, 2), float(i), one_way=draw.random() < share_one_way)
            for i in range(draw.randrange(14))
        ]
        network, wanted = Network(links, names), plainly(links)
        starts, ends = ([names[i] for i in each] for each in (network.src, network.dst))
        arrays = network.peer_port, network.link, network.values[:, 0]
        found = list(zip(starts, network.port, ends, *arrays, strict=True))
        assert found == sorted(wanted)
        assert [found[arc] for arc in network.link_arc] == list(
            {a[4]: a for a in wanted[::-1]}.values()
        )[::-1]
        for arc, (a, _, b, *_) in enumerate(found):
            alike = [i for i, other in enumerate(found) if (other[0], other[2]) == (a, b)]
            assert network.bundle[arc] == (alike[0] if len(alike) > 1 else -1)
        graph = nx.DiGraph((arc[0], arc[2]) for arc in wanted)
        reached = sum(len(nx.descendants(graph, name)) for name in graph)
        assert network.unreachable_pairs() == len(names) * (len(names) - 1) - reached


def test_a_link_takes_what_a_python_user_would_write():
    given = Link(1, np.int64(2), "10ms", "500 us", "1%", "1Gbps", np.float32(3))
    assert given == Link("1", "2", 10, 0.5, 1, 1000, 3)
    for wrong in ({"delay_ms": "1Mbps"}, {"cost": None}, {"loss_pct": [1]}, {"one_way": "no"}):
        with pytest.raises(InputError, match=next(iter(wrong))):
            Link("a", "b", **wrong)
    with pytest.raises(InputError, match="a router's name"):
        Link(None, "b")
