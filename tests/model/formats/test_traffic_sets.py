"""The files of the Abilene and GÉANT traffic sets: a matrix a line, and links as `a,b 1 0`."""

import gzip

import numpy as np
import pytest

from qroute import InputError
from qroute.model.sources import read_topology
from tests.helpers import write

SERIES = "1 2 3 4 5 6 7 8 9\n2 3 4 5 6 7 8 9 1\n"
PAIRS = "# link(x,y) index kind\nosl,ber 1 0\nber,osl 2 0\nber,bod 3 0\nbod,ber 4 0\n"


@pytest.fixture
def demands_in(tmp_path):
    def read(text, options="", network="line:3"):
        write(tmp_path / "tm", text)
        return read_topology(f"{network},demands=tm{options}", tmp_path)

    return read


def as_matrix(topology):
    network = topology.network
    mbps = np.zeros((len(network.routers),) * 2)
    for demand in topology.demands:
        mbps[network.index(demand.src), network.index(demand.dst)] = demand.bandwidth_mbps
    return mbps


def test_the_first_line_is_read_and_the_others_are_named(demands_in):
    topology = demands_in(SERIES)
    assert as_matrix(topology).tolist() == [[0, 2, 3], [4, 0, 6], [7, 8, 0]]
    assert any(note.endswith(",matrix=2): 1") for note in topology.notes)
    assert "demands from a router to itself, left out: 3" in topology.notes


@pytest.mark.parametrize("delimiter", [" ", ",", ";", "\t"])
@pytest.mark.parametrize(("routers", "count"), [(2, 1), (2, 4), (3, 3), (3, 9), (4, 30), (23, 2)])
def test_what_numpy_saves_is_read_line_by_line(routers, count, delimiter, tmp_path):
    series = np.random.default_rng(routers).uniform(1, 9999, (count, routers, routers))
    series *= 1 - np.eye(routers)
    np.savetxt(tmp_path / "tm", series.reshape(count, -1), delimiter=delimiter, header="kbit/s")
    topology = read_topology(f"line:{routers},demands=tm,matrix={count},rate_unit=kbps", tmp_path)
    assert as_matrix(topology) == pytest.approx(series[-1] / 1000)


def test_abilenes_own_files_give_the_measured_values_in_their_unit(tmp_path):
    values = np.ones((12, 12, 5))
    values[..., 0] = 0
    values[2, 7, 0] = 375_000  # hundreds of bytes, so 300 Mbit in 300 s
    line = " " + " ".join(f"{value:.7e}" for value in values.flat)
    (tmp_path / "X01.gz").write_bytes(gzip.compress(line.encode()))
    [demand] = read_topology("ring:12,demands=X01.gz", tmp_path).demands
    assert (demand.src, demand.dst, demand.bandwidth_mbps) == ("r2", "r7", pytest.approx(1))


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (SERIES, ",matrix=3", "matrix=3, but the file has 2"),
        (SERIES, ",matrix=0", "not a whole number above zero"),
        (SERIES + "1 2 3\n", "", "line 3: it has 3 values, and the first line 9"),
        (SERIES.replace("8 9 1", "-8 9 1"), ",matrix=2", "line 2: column 7: '-8'"),
        (SERIES.replace("3", "#REF!"), "", "line 1: column 3: .*#REF!"),
        ("1 " * 144, "", "a matrix of 12 routers, and the network has 3"),
        ("0 1 2\n3 0 4\n5 6 0\n", ",matrix=2", "the option matrix does not apply"),
    ],
)
def test_a_series_that_does_not_fit_is_refused(demands_in, text, options, cause):
    with pytest.raises(InputError, match=cause):
        demands_in(text, options)


def test_a_larger_networks_matrix_is_not_taken_for_a_series(demands_in):
    with pytest.raises(InputError, match="it has 4 rows, and the network 2 routers"):
        demands_in("0 1 1 1\n1 0 1 1\n1 1 0 1\n1 1 1 0\n", network="line:2")


@pytest.mark.parametrize(
    "text",
    [
        PAIRS,
        PAIRS.replace(" ", "\t"),
        PAIRS.replace(",", ", "),
        PAIRS.replace(",", ";"),
        PAIRS.replace(" 0", ""),
        PAIRS.replace(" 0", " 0 2.5"),
        PAIRS.replace("# link(x,y)", "x,y"),
    ],
)
def test_joined_pairs_are_refused_with_an_option_that_reads_them(text, tmp_path):
    write(tmp_path / "links", text)
    with pytest.raises(InputError, match=r"line 2: both (commas|semicolons) and blanks") as refusal:
        read_topology("links", tmp_path)
    option = str(refusal.value).partition("as in ")[2].partition(";")[0]
    network = read_topology(f"links{option}", tmp_path).network
    assert sorted(network.routers) == ["ber", "bod", "osl"]
    assert len(network.link_arc) == 2


@pytest.mark.parametrize(
    ("text", "routers"),
    [
        ("Oslo,NO Bern,CH 4\n", ["Bern,CH", "Oslo,NO"]),
        ('"Oslo,NO" 7 4\n', ["7", "Oslo,NO"]),
        ("hub,Router 1\nhub,Router 2\n", ["Router 1", "Router 2", "hub"]),
        ("Router 1,Router 2\n", ["Router 1", "Router 2"]),
        ("Router 1,Router 2,5\n", ["Router 1", "Router 2"]),
    ],
)
def test_a_name_may_still_have_a_comma_or_a_number(text, routers, tmp_path):
    write(tmp_path / "links", text)
    assert sorted(read_topology("links", tmp_path).network.routers) == routers


def test_a_line_that_either_commas_or_blanks_may_part_gets_a_warning(tmp_path):
    write(tmp_path / "links", "Core A,Edge 1\n")
    assert any("names with a comma" in note for note in read_topology("links", tmp_path).notes)
