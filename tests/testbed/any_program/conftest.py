import json
import struct
from pathlib import Path
from typing import NamedTuple

import pytest
from scapy.layers.l2 import Ether

from tests.helpers import write

# Made by `p4c-bm2-ss --p4runtime-files bridge.p4info.txt -o bridge.json bridge.p4`.
BRIDGE = Path(__file__).parent / "bridge.json"
LOG, ASSERT, SHOW_QUEUE = 0x88B5, 0x88B6, 0x88B7
# h1 and h2 are on s1, and h3 on s2.
LINKS = [["h1", "s1-p1"], ["h2", "s1-p2"], ["s1-p3", "s2-p3", "5ms"], ["h3", "s2-p1"]]


def mac(number):
    return f"08:00:00:00:00:0{number}"


def ports_in(links):
    ends = (end.partition("-p") for link in links for end in link[:2])
    return [(switch, int(port)) for switch, _, port in ends if port]


def topology_json(folder, links, **attributes):
    """`attributes` are those of switches, by name."""
    names = sorted(end for link in links for end in link[:2] if end.startswith("h"))
    hosts = {name: {"ip": f"10.0.0.{name[1]}/24", "mac": mac(name[1])} for name in names}
    switches = {switch: attributes.get(switch, {}) for switch, _ in ports_in(links)}
    text = json.dumps({"hosts": hosts, "switches": switches, "links": links})
    return write(folder / "topology.json", text)


@pytest.fixture
def start_bridges(start_testbed, tmp_path):
    """Starts a topology.json with these links, whose switches flood to all their ports."""

    def start(links=LINKS, **options):
        net = start_testbed(topology_json(tmp_path, links), **{"program": BRIDGE} | options)
        for router in net.routers:
            ports = [port for switch, port in ports_in(links) if switch == router]
            net.switch(router).set_multicast_group(1, ports)
        return net

    return start


LANES = Path(__file__).parent / "lanes.json"  # made from lanes.p4 in the same way


def lanes_topology(folder, between=None, to_h2=None, s1=None):
    """For lanes.p4: h1 and h3 send through s1 and s2 to h2. The arguments are their attributes."""
    links = [["h1", "s1-p1"], ["h3", "s1-p3"], ["s1-p2", "s2-p1", between or {}]]
    links.append(["h2", "s2-p2", to_h2 or {}])
    return topology_json(folder, links, s1=s1 or {})


class Shown(NamedTuple):
    """The `show_t` header of lanes.p4."""

    order: int
    priority: int
    packet_length: int = 0
    ingress_us: int = 0
    enqueued_us: int = 0
    egress_us: int = 0
    waited_us: int = 0
    enq_qdepth: int = 0

    def frame(self):
        """Of 100 bytes, for h2."""
        header = Ether(src=mac(1), dst=mac(2), type=SHOW_QUEUE) / struct.pack(">BB6I", *self)
        return bytes(header).ljust(100, b"\0")

    @classmethod
    def of(cls, frame):
        return cls(*struct.unpack_from(">BB6I", bytes(frame), 14))


PASS, CLONE_IN, CLONE_OUT, RESUBMIT, RECIRCULATE, CUT, CUT_TO_CPU = range(7)
