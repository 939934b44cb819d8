"""`qroute trace` for a packet of any program."""

import re
import shutil

import pytest
from scapy.layers.inet import IP
from scapy.layers.l2 import Ether
from scapy.utils import wrpcap

from qroute.p4src.p4c import P4C
from tests.helpers import ROOT, cli, cli_json

RING = "trace", "ring:4", "--program", "ecmp", "--from", "r0"


def frame(**fields):
    return Ether(src="02:01:00:00:00:01", dst="02:01:00:00:00:02") / IP(src="10.0.1.1", **fields)


def texts(hop):
    return [step["text"] for step in hop["steps"]]


def test_the_docs_show_what_it_prints():
    shown = re.search(r"```text\n(.*?)```", (ROOT / "docs" / "engine.md").read_text(), re.DOTALL)
    assert cli(*RING, "--to", "r1").stdout == shown[1]


def test_a_miss_is_shown_with_its_key_and_the_drop(tmp_path):
    wrpcap(str(tmp_path / "lost.pcap"), frame(dst="10.9.9.9"))
    result = cli_json(*RING, "--packet", tmp_path / "lost.pcap", status=1)
    [hop] = result["hops"]
    assert (result["delivered"], hop["exits"]) == (False, [])
    assert texts(hop)[-4:] == [
        "table Route.routes: miss for hdr.ipv4.dst=10.9.9.9",
        "action Route.drop()",
        "mark_to_drop",
        "dropped at the end of ingress",
    ]


def test_a_short_frame_and_a_dead_link():
    [hop] = cli_json(*RING, "--packet", bytes(frame())[:20].hex(), status=1)["hops"]
    assert "parser error PacketTooShort" in texts(hop)
    [hop] = cli_json(*RING, "--to", "r1", "--fail", "r0", "r1", status=1)["hops"]
    assert [(each["fate"], each["to"]) for each in hop["exits"]] == [("link_down", "r1")]


def test_qroute_repairs_round_a_dead_link():
    words = "trace", "ring:4", "--steps", "--from", "r0", "--to", "r1", "--fail", "r0", "r1"
    hops = cli_json(*words)["hops"]
    assert [hop["router"] for hop in hops] == ["r0", "r3", "r2", "r1"]
    assert any(text.startswith("table shared_backup: hit") for text in texts(hops[0]))


@pytest.mark.skipif(not shutil.which(P4C), reason=f"{P4C} is not on PATH")
def test_a_step_has_its_source_line():
    source = ROOT / "p4src" / "examples" / "ecmp.p4"
    words = "trace", "ring:4", "--program", source, "--from", "r0"
    [hop] = cli_json(*words, "--packet", bytes(frame(dst="10.0.2.1", ttl=1)).hex(), status=1)[
        "hops"
    ]
    [step] = (step for step in hop["steps"] if step["text"] == "mark_to_drop")
    name, line, _ = step["source"].split(":", 2)
    assert name == "ecmp.p4"
    assert "mark_to_drop" in source.read_text().splitlines()[int(line) - 1]


def test_it_says_what_it_needs():
    assert "--from HOST" in cli("trace", "ring:4", "--program", "ecmp", status=2).stderr
    assert "hexadecimal" in cli(*RING, "--packet", "Ether()/IP()", status=2).stderr
