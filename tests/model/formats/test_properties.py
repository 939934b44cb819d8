"""Round trips, damaged files and limits."""

import contextlib
import dataclasses
import random

import pytest

from qroute import InputError
from qroute.controlplane.planner.planning import make_plan
from qroute.model import writers
from qroute.model.demands import Demand
from qroute.model.formats.demand_table import read_demands
from qroute.model.network import Network
from qroute.model.sources import read_topology
from qroute.scenarios.loader import load_scenario
from tests.helpers import DIAMOND, cli, cli_json
from tests.oracle import awkward_case
from tests.scenarios.test_scenarios import FULL, LINKS

NAMES = [
    "NO",
    "1",
    "São Paulo",
    "a; rm x",
    "=1+1",
    "'=x",
    '"a", b',
    "<script>",
    "&amp;",
    "#1",
    "東京",
]
NAMES += ["None", "-1", "src", "1,5", "a\\b", "007"]
SUFFIXES = (".csv", ".json", ".gml", ".graphml")


def oddly_named(seed):
    network = awkward_case(seed)[0]
    names = dict(zip(network.routers, random.Random(seed).sample(NAMES, 7), strict=False))
    return Network(
        dataclasses.replace(k, src=names[k.src], dst=names[k.dst]) for k in network.links
    )


def whole_links(network):
    """Each link as its one or two directions, whatever their order."""
    found = {}
    for arc, link in enumerate(network.link.tolist()):
        found.setdefault(link, []).append((*network.ends(arc), *network.values[arc].tolist()))
    return sorted(map(sorted, found.values()))


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_what_is_written_reads_back(tmp_path, suffix):
    for seed in range(150):
        network, path = oddly_named(seed), tmp_path / f"n{suffix}"
        writers.save(path, writers.network_text(network, suffix))
        assert whole_links(read_topology(str(path)).network) == whole_links(network), seed


def test_demands_read_back(tmp_path):
    for seed in range(50):
        network, draw = oddly_named(seed), random.Random(seed)
        demands = [
            Demand(name, *draw.sample(network.routers, 2), draw.random(), *limits)
            for name, limits in zip(draw.sample(NAMES, 3), [(), (2.125,), (9, 3)], strict=True)
        ]
        writers.save(tmp_path / "d.csv", writers.demands_text(demands))
        assert read_demands("d.csv", network, tmp_path)[0] == demands


SAMPLES = {
    **{f"n{suffix}": writers.network_text(Network(DIAMOND), suffix) for suffix in SUFFIXES},
    "s.yaml": FULL,
    "matrix": "0 1.5 2\n1 0 3\n2 0 0\n",
    "n.intra": "a b 1\nb a 2\n",
    "n.cch": "1 @x + bb (1) -> <2> =a r0\n2 @y (1) -> <1> =b r0\n",
    "n.graph": "NODES 2\nlabel x y\na 0 0\nb 1 1\n\nEDGES 1\nlabel src dest weight bw delay\n"
    "e 0 1 5 1000 20\n",
    "n.txt": "?SNDlib native\nNODES (\n a ( 1.5 2 )\n b ( 2 3 )\n)\nLINKS (\n"
    " L ( a b ) 10 0 1 0 ( )\n)\nDEMANDS (\n D ( a b ) 1 2 UNLIMITED\n)\n",
    "n.xml": '<network><networkStructure><nodes><node id="a"/><node id="b"/></nodes><links>'
    '<link id="l"><source>a</source><target>b</target></link></links></networkStructure></network>',
    "topology.json": '{"hosts": {"h1": {"ip": "10.0.1.1/24", "mac": "08:00:00:00:01:11"}}, '
    '"switches": {"s1": {}, "s2": {}}, "links": [["h1", "s1-p1"], ["s1-p2", "s2-p1", "5ms", 2]]}',
    "p4app.json": '{"topology": {"assignment_strategy": "l3", "default": {"bw": 1}, "hosts": '
    '{"h1": {}}, "switches": {"s1": {}, "s2": {}}, "links": [["h1", "s1"], ["s1", "s2", '
    '{"delay": "1ms", "port1": 4}]]}}',
}
SCRAPS = [*"\"'{}[]()<>,;:#&*!|-\n\t \\\0", "", "", "", "1e999", "nan", "-1", "null", "9" * 30, "²"]


@pytest.mark.parametrize("name", SAMPLES)
def test_a_damaged_file_raises_only_our_own_error(tmp_path, name):
    (tmp_path / "links.csv").write_text(LINKS)
    path, draw = tmp_path / name, random.Random(name)
    path.write_text(SAMPLES[name])
    assert load_scenario(path).problem.network.link_count
    for _ in range(300):
        text = SAMPLES[name]
        for _ in range(draw.randint(1, 3)):
            start, other = draw.randrange(len(text)), draw.randrange(len(text))
            scrap = draw.choice([draw.choice(SCRAPS)] * 3 + [text[other : other + 12]])
            text = text[:start] + scrap + text[start + draw.choice([0, 1, 1, 3, 9]) :] or " "
        path.write_text(text)
        with contextlib.suppress(InputError):
            load_scenario(path)


LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(25))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("s.yaml", LAUGHS, "aliases expand too far; the limits are 100,000"),
        ("s.yaml", "topology: " + "[" * 5000, "nesting is too deep; the limit is 32"),
        ("n.json", '{"nodes": ' + "[" * 5000, "nesting is too deep; the limit is 32"),
        ("n.gml", "graph [ " + "a [ " * 5000, "nesting is too deep; the limit is 32"),
        ("n.xml", "<a>" * 5000, "nesting is too deep; the limit is 32"),
        ("n.xml", '<!DOCTYPE a [<!ENTITY b "c">]><graphml/>', "declares an XML entity"),
        ("s.yaml", "topology: ring:70000", "70,000 routers; the limit is 2 to 65,000"),
        ("s.yaml", "topology: star:600", "'r0' needs 599 ports; the limit .* is 509"),
    ],
    ids=range(8),
)
def test_a_limit_is_named(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        make_plan(load_scenario(tmp_path / name).problem)


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "n.csv").open("w") as file:
        file.truncate(1 << 30)
    with pytest.raises(InputError, match="the limit is 256 MiB"):
        load_scenario(tmp_path / "n.csv")


@pytest.mark.parametrize(
    ("source", "routers", "links"),
    [
        ("ring:5", 5, 5),
        ("star:5", 5, 4),
        ("tree:7", 7, 6),
        ("grid:3x4", 12, 17),
        ("fat-tree:4", 20, 32),
        ("mesh:3,seed=5", 3, 3),
    ],
)
def test_generators(source, routers, links):
    network = read_topology(source).network
    assert (len(network.routers), network.link_count) == (routers, links)
    assert network.unreachable_pairs() == 0


def test_a_seed_decides_a_mesh():
    first, again, other = (read_topology(f"mesh:30,seed={n}").network.links for n in (1, 1, 2))
    assert first == again != other


def test_topo_converts_and_draws(tmp_path):
    files = "--to", tmp_path / "n.graphml", "--draw", tmp_path / "n.png"
    shown = cli("topo", "topohub:sndlib/polska", *files, "--demands", tmp_path / "d.csv").stdout
    assert "12 routers, 18 links, 12 hosts, 66 demands" in shown
    assert (tmp_path / "n.png").read_bytes().startswith(b"\x89PNG")
    again = cli_json("topo", f"{tmp_path / 'n.graphml'},demands={tmp_path / 'd.csv'}")
    assert (len(again["links"]), again["demands"]) == (36, 66)
