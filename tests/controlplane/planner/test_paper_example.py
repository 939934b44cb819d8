"""Figure 2 and Table 2 of Varyani, Zhang and Dai, at packet level."""

import pytest
from scapy.utils import rdpcap

from qroute import Link, Policy, QRoute
from qroute.controlplane.controller.tables import table
from tests.conftest import everywhere

# The paper gives no costs. With these, R1, R2 and R3 still have one feasible path each.
LINKS = [
    Link("R1", "R4", 2, 7),
    Link("R2", "R4", 9, 3),
    Link("R3", "R4", 5, 5),
    Link("R4", "R5", 18, 1, cost=1),
    Link("R5", "R8", 18, 1),
    Link("R4", "R6", 15, 3, cost=2),
    Link("R6", "R8", 15, 3),
    Link("R4", "R7", 17, 2, cost=3),
    Link("R7", "R8", 17, 3),
]
POLICY = Policy("example", delay_ms=40, jitter_ms=10)


@everywhere
def test_packets_leave_r4_by_the_budget_that_they_have_left(start_testbed, tmp_path):
    net = start_testbed(LINKS, policies=[POLICY], captures=tmp_path)
    flows = [
        net.start_flow(src, "R8", "example", rate="400kbps", duration=0.2)
        for src in ("R1", "R2", "R3")
    ]
    assert [flow.wait().received for flow in flows] == [20, 20, 20]

    for src, via, elapsed in (("R1", "R5", (38, 9)), ("R2", "R6", (39, 9)), ("R3", "R7", (39, 10))):
        [capture] = tmp_path.glob(f"*-{via}-R8.pcap")
        packets = [packet for packet in rdpcap(str(capture)) if QRoute in packet]
        assert [packet["IP"].src for packet in packets] == [net.address(src)] * 20
        seen = {(p[QRoute].elapsed_delay / 1000, p[QRoute].elapsed_jitter / 1000) for p in packets}
        assert seen == {elapsed}


@everywhere
@pytest.mark.qroute(LINKS, policies=[POLICY])
def test_r4_holds_the_entries_of_table_2(testbed):
    transit, network = table("transit"), testbed.live.layout.network
    rows = testbed.live.backend.call(testbed.live.backend.bystander.read(transit))
    entries = [dict(zip(transit.columns, row, strict=True)) for row in rows.tolist()]
    r4, r8 = network.index("R4"), network.index("R8")
    neighbour = {
        network.port[a]: network.ends(a)[1] for a in range(len(network.src)) if network.src[a] == r4
    }
    held = [
        (e["elapsed_delay.high"], e["elapsed_jitter.high"], neighbour[e["port"]])
        for e in sorted(entries, key=lambda e: -e["priority"])
        if (e["switch"], e["policy"], e["egress_router"]) == (r4, 1, r8)
    ]
    assert held == [(4000, 8000, "R5"), (10000, 4000, "R6"), (6000, 5000, "R7")]
    shared = table("shared_transit")
    rows = testbed.live.backend.call(testbed.live.backend.bystander.read(shared))
    [default] = rows[(rows[:, 0] == r4) & (rows[:, shared.column("egress_router")] == r8)]
    assert neighbour[default[shared.column("port")]] == "R5"
