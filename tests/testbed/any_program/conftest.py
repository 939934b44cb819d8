import json
from pathlib import Path

import pytest

# Made by `p4c-bm2-ss --p4runtime-files bridge.p4info.txt -o bridge.json bridge.p4`.
BRIDGE = Path(__file__).parent / "bridge.json"
LOG, ASSERT, SHOW_QUEUE = 0x88B5, 0x88B6, 0x88B7
# h1 and h2 are on s1, and h3 on s2.
LINKS = [["h1", "s1-p1"], ["h2", "s1-p2"], ["s1-p3", "s2-p3", "5ms"], ["h3", "s2-p1"]]


def mac(number):
    return f"08:00:00:00:00:0{number}"


@pytest.fixture
def start_bridges(start_testbed, tmp_path):
    """Starts a topology.json with these links, whose switches flood to all their ports."""

    def start(links=LINKS, **options):
        ends = [end.partition("-p") for link in links for end in link[:2]]
        hosts = {
            name: {"ip": f"10.0.0.{name[1]}/24", "mac": mac(name[1])}
            for name, _, port in ends
            if not port
        }
        switches = {name: {} for name, _, port in ends if port}
        path = tmp_path / "topology.json"
        path.write_text(json.dumps({"hosts": hosts, "switches": switches, "links": links}))
        net = start_testbed(path, **{"program": BRIDGE} | options)
        for switch in switches:
            ports = [int(port) for name, _, port in ends if name == switch]
            net.switch(switch).set_multicast_group(1, ports)
        return net

    return start
