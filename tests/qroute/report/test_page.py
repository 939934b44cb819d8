"""What a run's report draws, and how it compares two runs."""

import itertools
import json
import random
import shutil

import networkx as nx
import pytest

from qroute.drawing.layout import place_routers
from qroute.model.network import Link, Network
from qroute.report.differences import differences
from qroute.report.page import write_report
from tests.helpers import OLD_RUN, cli, write

# Most of its routers crowd into the north-east.
CROWDED = """\
topology: topohub:topozoo/AttMpls
link_defaults: {jitter: 1ms}
flows: [{name: call, from: CMBR, to: ORLD, policy: voip}]
duration: 2s
"""
BOXES = "nodes => nodes.map(node => node.getBoundingClientRect().toJSON())"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    home = tmp_path_factory.mktemp("page")
    cli("run", write(home / "s.yaml", CROWDED), "--backend", "sim", "--out", home / "run")
    return home / "run"


def overlap(a, b):
    across = a["left"] < b["right"] and b["left"] < a["right"]
    return across and a["top"] < b["bottom"] and b["top"] < a["bottom"]


def test_labels_hide_neither_each_other_nor_a_router_and_jitter_is_drawn(page, run):
    page.goto((run / "report.html").as_uri())
    labels = page.locator(".map text").evaluate_all(BOXES)
    routers = page.locator(".map .router").evaluate_all(BOXES)
    assert len(labels) == len(routers) == 25
    assert not any(overlap(a, b) for a, b in itertools.combinations(labels, 2))
    assert not any(overlap(a, b) for a, b in itertools.product(labels, routers))
    steps = json.loads((run / "timeline.json").read_text())["flows"][0]["jitter_max_ms"]
    assert page.get_attribute(".jitter .mean", "d").count("h") == len(steps) > 20


def test_a_comparison_with_an_old_run_says_what_differs_and_what_it_lacks(page, run, tmp_path):
    write_report([OLD_RUN, run], tmp_path / "both.html")
    page.goto((tmp_path / "both.html").as_uri())
    assert "queueing\tnot recorded\tfifo" in page.inner_text(".differences")
    old_flow = json.loads((OLD_RUN / "result.json").read_text())["flows"][0]["name"]
    page.select_option("#flow", old_flow)
    assert "did not keep jitter" in page.inner_text(".lacking")
    assert page.locator(".delay .mean").count() == 1


def test_a_tcp_flow_shows_its_goodput_and_a_call_its_mos(page, run, tmp_path):
    folder = shutil.copytree(run, tmp_path / "run")
    result, timeline = (json.loads((run / f"{n}.json").read_text()) for n in ("result", "timeline"))
    call = result["flows"][0] | {"mos": 4.25}
    tcp = {key: None if isinstance(value, float) else value for key, value in call.items()}
    tcp |= {"name": "copy", "protocol": "tcp", "sent": None, "paths": []}
    tcp |= {"goodput_mbps": 6.0, "retransmissions": 7, "completion_s": 1.5}
    steps = {"start_s": 0, "step_s": 0.5, "since_s": [], "repaired": []}
    timeline["flows"].append(steps | {"goodput_mbps": [9, 0, 9]})
    (folder / "result.json").write_text(json.dumps(result | {"flows": [call, tcp]}))
    (folder / "timeline.json").write_text(json.dumps(timeline))
    write_report([folder], folder / "report.html")
    page.goto((folder / "report.html").as_uri())
    assert "1 of 1 flows with a policy kept it" in page.inner_text(".verdict")
    assert "Its MOS was 4.25." in page.inner_text(".figures")
    page.select_option("#flow", "copy")
    assert "6.00 Mbit/s, with 7 retransmissions. It completed in 1.50 s" in page.inner_text(
        ".figures"
    )
    points = page.get_attribute(".goodput .mean", "d").split("h0.1")[:-1]
    before, dip, after = (float(point.split(",")[1]) for point in points)
    assert before == after < dip  # y grows downwards
    assert page.locator(".plots svg").count() == 1
    rows = [row.split("\t")[-3:-1] for row in page.locator(".flows tr").all_inner_texts()]
    assert rows == [["MOS", "goodput Mbit/s"], ["4.25", "–"], ["–", "6.00"]]


def test_items_are_matched_by_name_and_like_changes_share_a_row(run):
    left, right = (json.loads((run / "scenario.json").read_text()) for _ in range(2))
    right["links"].reverse()
    assert differences(left, right) == []
    for link in right["links"]:
        link["jitter_ms"] = 2.5
    right["policies"]["voip"]["delay_ms"] = 90
    right["events"] = [{"at_s": 1.0, "action": "fail_router", "arguments": ["NY54"]}]
    policy, links, event = differences(left, right)
    assert policy == ("policies.voip.delay_ms", "150", "90")
    assert links.what.startswith("links: jitter_ms of ")
    assert (links.what.split(" and ")[1], *links[1:]) == (
        f"{len(left['links']) - 3} more",
        "1",
        "2.5",
    )
    assert event == ("events: fail router NY54 at 1 s", "–", "present")


@pytest.mark.parametrize("pods", [4, 6])
def test_a_fat_tree_is_drawn_in_tiers_whatever_the_order_of_its_links(pods):
    half, links = range(pods // 2), []
    for pod, i, j in itertools.product(range(pods), half, half):
        links += [Link(f"c{i}.{j}", f"a{pod}.{i}"), Link(f"a{pod}.{i}", f"e{pod}.{j}")]
    random.Random(1).shuffle(links)
    network = Network(links)
    at = dict(zip(network.routers, map(tuple, place_routers(network)), strict=True))
    (edge,), (aggregation,), (core,) = ({at[n][1] for n in at if n[0] == tier} for tier in "eac")
    assert edge < aggregation < core
    assert len(set(at.values())) == len(at)
    left_to_right = [name[1] for name in sorted(at, key=at.get) if name[0] != "c"]
    assert len(list(itertools.groupby(left_to_right))) == pods


@pytest.mark.parametrize("graph", [nx.grid_2d_graph(3, 3), nx.cycle_graph(8), nx.wheel_graph(8)])
def test_other_networks_are_not_drawn_in_tiers(graph):
    points = place_routers(Network([Link(str(a), str(b)) for a, b in graph.edges]))
    assert len(set(points[:, 1])) > 3
