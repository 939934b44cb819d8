"""Showing why a packet goes where it does."""

from scapy.utils import rdpcap

import qroute
from tests.helpers import DIAMOND, DIAMOND_YAML, cli, cli_json, require_program, tshark, write


def test_trace_shows_each_entry_and_the_budget_left(tmp_path):
    route = "--policy", "voip", "--from", "a", "--to", "d", "--fail", "b", "d"
    words = "trace", write(tmp_path / "n.yaml", DIAMOND_YAML), *route
    hops = cli_json(*words)["routes"][0]["hops"]
    assert [(h["router"], h["left"]["delay_ms"], h["table"], h["next"]) for h in hops] == [
        ("a", 150, "transit", "b"),
        ("b", 110, "backup", "a"),
        ("a", 70, "port stack", "c"),
        ("c", 60, "transit", "d"),
        ("d", 50, "transit", None),
    ]
    assert "arrive if spent ≤ 150 ms, 30 ms, 1 %" in cli(*words).stdout


def test_plan_prints_a_routers_table_and_draws_the_dags(tmp_path):
    words = "plan", write(tmp_path / "n.yaml", DIAMOND_YAML), "--policy", "vr", "--to", "d"
    rows = cli_json(*words, "--table", "a", "--draw", tmp_path / "dag.svg")["table"]
    assert [(row["at_most"]["delay_ms"], row["next"]) for row in rows] == [(50, "c"), (None, "b")]
    assert "towards d" in (tmp_path / "dag.svg").read_text()


def test_tshark_reads_the_header_as_scapy_does(tmp_path):
    require_program("tshark")
    with qroute.start(DIAMOND, backend="sim", captures=tmp_path, reroute=False) as net:
        net.start_flow("a", "d", "voip", duration=0.5)
        net.wait(0.2)
        net.fail_link("b", "d")
        net.wait(1)
    script = write(tmp_path / "qroute.lua", cli("dissector").stdout)
    capture = tmp_path / "0-a-b.pcap"
    names = [f.name for f in qroute.QRoute.fields_desc[1:9]]
    fields = [*(f"qroute.{name}" for name in names), "qroute.stack.port", "udp.dstport"]
    expected = []
    for packet in (packet for packet in rdpcap(str(capture)) if qroute.QRoute in packet):
        ports = packet[qroute.PortStack].port_list() if qroute.PortStack in packet else []
        header = (str(getattr(packet[qroute.QRoute], name)) for name in names)
        expected.append([*header, ",".join(map(str, ports)), "47000"])
    assert tshark(script, capture, "qroute", fields) == expected
    assert {row[-2] for row in expected} == {"", "2"}
