"""A small file in each format, for the tests of its reader and for the damage test."""

import io
import json

import openpyxl

CONTAINERLAB = """\
name: lab
topology:
  kinds: {linux: {image: alpine}}
  nodes:
    NO: {kind: linux}
    "010":
    r3: {kind: linux}
  links:
    - endpoints: ["NO:eth1", "010:eth1"]
      vars: &slow {delay: 20ms, loss: 1%, vlan: [7]}
    - type: veth
      endpoints:
        - {node: "010", interface: eth2}
        - {node: r3, interface: eth1}
      labels: {<<: *slow, delay: 3ms, rate: 10Mbit}
    - endpoints: ["r3:eth2", "host:r3-eth2"]
    - {type: dummy, endpoint: {node: r3, interface: eth3}}
"""
DOT = """\
/* A lab. */
graph "the lab" {
  graph [rankdir=LR]; size = "4,4"
  edge [delay="2ms", penwidth=2]
  a [label=<<b>Router</b> A>, pos="1,2!"]
  a:e -- "b" + "1" -- c  // a chain
  subgraph far { edge [delay="30ms"]; c -- {d e} [bandwidth="1Gbps" vlan=7] }
  d -- e [weight=5]
}
"""
BRITE = """\
Topology: ( 3 Nodes, 2 Edges )
Model (1 - RTWaxman):  3 1000 100 1  2  0.15 0.2 1 1 10.0 1024.0

Nodes: ( 3 )
7\t10\t20\t1\t1\t-1\tRT_NODE
8\t40\t60\t2\t2\t-1\tRT_NODE
9\t640\t60\t1\t1\t-1\tRT_NODE

Edges: ( 2 )
0\t7\t8\t50.0\t0.167\t10.0\t-1\t-1\tE_RT\tU
1\t8\t9\t600.0\t2.001\t155.5\t-1\t-1\tE_RT\tU
"""
INET = "3 2\n0\t10\t20\n1\t40\t60\n2\t640\t60\n0\t1\t50\n1\t2\t600\n"
REPETITA = """\
NODES 2
label x y
a 0.0 0.0
b 1.0 1.0

EDGES 2
label src dest weight bw delay
e0 0 1 5 2000 39
e1 1 0 5 2000 39
"""
REPETITA_DEMANDS = "DEMANDS 1\nlabel src dest bw\nd0 0 1 500\n"
SNDLIB = """\
?SNDlib native format; type: network; version: 1.0
META (
  unit = GBITPERSEC
)
NODES (
  a ( 1.5 2 )
  b ( 2 3 )
)
LINKS (
  L ( a b ) 10 0 1 0 ( 40 3290 )
)
DEMANDS (
  D ( a b ) 1 2 UNLIMITED
)
"""
SNDLIB_MATRIX = """\
<network xmlns="http://sndlib.zib.de/network" version="1.0">
 <meta><granularity>5min</granularity><unit>KBITPERSEC</unit></meta>
 <networkStructure><nodes><node id="a"/><node id="b"/></nodes><links/></networkStructure>
 <demands>
  <demand id="b_a"><source>b</source><target>a</target><demandValue> 2500 </demandValue></demand>
 </demands>
</network>
"""
CCH = "-5 =192.0.2.9 r1\n1 @x + bb (1) &1 -> <2> {-5} =a r0\n2 @y (1) -> <1> =b r0\n"


def ping(probe, source, target, after_s, rtt_ms, received=4, public=None):
    return {
        "type": "ping",
        "msm_id": 1001,
        "prb_id": probe,
        "src_addr": source,
        "from": public or source,
        "dst_addr": target,
        "timestamp": 1_700_000_000 + after_s,
        "sent": 4,
        "rcvd": received,
        "avg": rtt_ms,
    }


PINGS = [
    ping(1, "192.0.2.1", "192.0.2.2", 240, 30.0, received=3),
    ping(1, "192.0.2.1", "192.0.2.2", 0, 8.4),
    ping(2, "192.0.2.2", "192.0.2.3", 5, 11.0),
    ping(9, "10.0.0.7", "192.0.2.1", 7, 40.0, public="198.51.100.4"),
    ping(9, "10.0.0.7", "192.0.2.1", 247, -1, received=0, public="198.51.100.4"),
    ping(2, "192.0.2.2", "192.0.2.99", 9, -1, received=0),
]
ATLAS = json.dumps(PINGS, indent=1)
ATLAS_LINES = "".join(json.dumps(result) + "\n" for result in PINGS)


def workbook(formats=(), **sheets):
    """The bytes of an .xlsx file. `formats` pairs cells of the last sheet with number formats."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    for cell, number_format in formats:
        sheet[cell].number_format = number_format
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def saved(folder, name, content):
    """The path, as text, of a new file with this text or these bytes."""
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return str(folder / name)


def links(topology):
    """One link for each pair of routers, in the file's order."""
    return list({frozenset((k.src, k.dst)): k for k in topology.network.links}.values())


def delays(topology):
    return {"-".join(sorted((link.src, link.dst))): link.delay_ms for link in links(topology)}


def noted(topology, words):
    return any(words in note for note in topology.notes)
