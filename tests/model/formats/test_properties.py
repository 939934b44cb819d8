"""Round trips, damaged files and limits."""

import contextlib
import dataclasses
import gzip
import json
import os
import random
import re

import pytest

from qroute import InputError
from qroute.controlplane.entries.files import EntriesFile
from qroute.controlplane.planner.planning import make_plan
from qroute.model import writers
from qroute.model.demands import Demand
from qroute.model.formats.demand_table import read_demands
from qroute.model.formats.or_library import is_or_library, read_or_library
from qroute.model.formats.traces import read_trace
from qroute.model.network import Network
from qroute.model.sources import read_topology
from qroute.overlay.switch_map import load_map
from qroute.scenarios.loader import load_scenario
from qroute.scenarios.schemes.qroute.problems import problem_of
from tests.compatibility.test_files import SWITCH_MAP
from tests.controlplane.entries.program import names
from tests.controlplane.entries.test_files import COMMANDS, MORE_COMMANDS, RUNTIME
from tests.helpers import DIAMOND, cli, cli_json
from tests.model.formats import samples
from tests.model.formats.test_packed import parts_of, zipped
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
    renamed = dict(zip(network.routers, random.Random(seed).sample(NAMES, 7), strict=False))
    return Network(
        dataclasses.replace(k, src=renamed[k.src], dst=renamed[k.dst]) for k in network.links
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
    "named-matrix": "rtt (ms),a,b,c\na,0,1.5,2\nb,1,0,3\nc,2,,0\n",
    "edges": "a b 1\nb c 2\n",
    "pings.csv": "timestamp;src;dst;rtt_ms;loss\n2026-03-01T12:00:00;a;b;8,4;1%\n",
    "n.cch": samples.CCH,
    "n.graph": samples.REPETITA,
    "n.txt": samples.SNDLIB,
    "n.clab.yml": samples.CONTAINERLAB,
    "n.dot": samples.DOT,
    "n.brite": samples.BRITE,
    "n.inet": samples.INET,
    "atlas.json": json.dumps(samples.PINGS[:2]),
    "atlas.jsonl": samples.ATLAS_LINES,
    "n.xml": '<network><networkStructure><nodes><node id="a"/><node id="b"/></nodes><links>'
    '<link id="l"><source>a</source><target>b</target></link></links></networkStructure></network>',
    "topology.json": '{"hosts": {"h1": {"ip": "10.0.1.1/24", "mac": "08:00:00:00:01:11"}}, '
    '"switches": {"s1": {}, "s2": {}}, "links": [["h1", "s1-p1"], ["s1-p2", "s2-p1", "5ms", 2]]}',
    "p4app.json": '{"topology": {"assignment_strategy": "l3", "default": {"bw": 1}, "hosts": '
    '{"h1": {}}, "switches": {"s1": {}, "s2": {}}, "links": [["h1", "s1"], ["s1", "s2", '
    '{"delay": "1ms", "port1": 4}]]}}',
}
SCRAPS = [*"\"'{}[]()<>,;:#&*!|-\n\t \\\0", "", "", "", "1e999", "nan", "-1", "null", "9" * 30, "²"]
SCRAPS += ["inf", "0", "1.5", "true", "[]", "{}", "9" * 5000, "%", "=", "\\u0000", "!!"]
ROUNDS = int(os.environ.get("QROUTE_FUZZ_ROUNDS", "150"))


def as_network(path):
    return load_scenario(path).network.link_count


def as_demands(path):
    return read_demands(str(path), read_topology("ab.csv", path.parent).network)[0]


def as_trace(path):
    return read_trace([str(path)], 1, read_topology("ab.csv", path.parent))[0]


def as_or_library(path):
    return is_or_library(text := path.read_text()) and read_or_library(text)


def as_switch_map(path):
    return load_map(path, load_scenario(path.parent / "ab.csv"))


def as_entries(path):
    return EntriesFile(path).program_name() or EntriesFile(path).updates(names())


READERS = {
    **{name: (text, as_network) for name, text in SAMPLES.items()},
    "demands.csv": ("id,src,dst,bandwidth_mbps,delay_ms,hops\nd,a,b,2.5,20,3\n", as_demands),
    "traffic.csv": ("Mbps,a,b\na,0,2.5\nb,1,0\n", as_demands),
    "n.demands": (samples.REPETITA_DEMANDS, as_demands),
    "demands.xml": (samples.SNDLIB_MATRIX, as_demands),
    "demands.txt": (samples.SNDLIB, as_demands),
    "trace.csv": ("time_s,src,dst,delay_ms,loss_pct\n0,a,b,2,\n1.5,b,a,3,1\n", as_trace),
    "trace-matrix": (",a,b\na,0,2.5\nb,1,0\n", as_trace),
    "rcsp.txt": ("3 2 1\n0\n9\n0 0 0\n1 2 5 4\n2 3 1 2\n", as_or_library),
    "map.yaml": (SWITCH_MAP, as_switch_map),
    "runtime.json": (json.dumps(RUNTIME), as_entries),
    "commands.txt": (COMMANDS, as_entries),
    "externs.txt": (MORE_COMMANDS, as_entries),
}


def damaged(text, draw):
    """A few characters, or a whole word, number or string, are replaced."""
    for _ in range(draw.randint(1, 3)):
        start, other = draw.randrange(len(text)), draw.randrange(len(text))
        end = start + draw.choice([0, 1, 1, 3, 9])
        if draw.random() < 0.5 and (words := list(re.finditer(r'"[^"]*"|[\w.]+', text))):
            start, end = draw.choice(words).span()
        scrap = draw.choice([draw.choice(SCRAPS)] * 3 + [text[other : other + 12]])
        text = text[:start] + scrap + text[end:] or " "
    return text


@pytest.mark.parametrize("name", READERS)
def test_a_damaged_file_raises_only_our_own_error(tmp_path, name):
    (tmp_path / "links.csv").write_text(LINKS)
    (tmp_path / "ab.csv").write_text("src,dst,delay_ms\na,b,5\n")
    (text, read), path, draw = READERS[name], tmp_path / name, random.Random(name)
    path.write_text(text)
    assert read(path)
    for _ in range(ROUNDS):
        path.write_text(damaged(text, draw))
        with contextlib.suppress(InputError):
            read(path)


@pytest.mark.parametrize("layer", ["gzip", "zip", "parts"])
def test_a_damaged_packed_file_raises_only_our_own_error(tmp_path, layer):
    rows = [("src", "dst", "loss"), ("a", "b", 0.05)]
    book = samples.workbook([("C2", "0%")], Links=rows)
    parts = parts_of(book)
    del parts["docProps/core.xml"]  # it has today's date
    whole = gzip.compress(LINKS.encode(), mtime=0) if layer == "gzip" else zipped(parts)
    path, draw = tmp_path / "n", random.Random(layer)
    path.write_bytes(whole)
    assert as_network(path)
    for _ in range(ROUNDS):
        if layer == "parts":
            name = draw.choice(sorted(parts))
            data = zipped(parts | {name: damaged(parts[name].decode(), draw)})
        else:
            start = draw.randrange(len(whole))
            data = whole[:start] + draw.randbytes(2) + whole[start + draw.choice([2, 2, 2, 50]) :]
        path.write_bytes(data)
        with contextlib.suppress(InputError):
            as_network(path)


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
        make_plan(problem_of(load_scenario(tmp_path / name)))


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
