"""Other tools' text formats that we know and do not read, so that a refusal can name them."""

import re

_WRITE = "write its links as a CSV of src,dst,delay_ms"
_XML = r"\A\s*(?:<[?!][^>]*+>\s*)*+"
_JSON = r"\A\s*\{"
# What it is and what to do, then the patterns that must all be found in it.
_FORMATS = [
    (f"a GNS3 project; {_WRITE}", _JSON, r'"project_id"\s*:', r'"(topology|auto_start)"\s*:'),
    (f"a MiniEdit drawing; {_WRITE}", _JSON, r'"application"\s*:', r'"controllers"\s*:'),
    (
        "a Mininet script, and qroute runs no script to learn a network; in Python, give "
        f"its Topo object to qroute.start, or {_WRITE}",
        r"^(from|import) (mininet|p4utils)\b",
    ),
    (f"an EVE-NG lab; {_WRITE}", _XML + r"<lab[\s>]"),
    (f"a Packet Tracer file; {_WRITE}", _XML + r"<PACKETTRACER"),
    (f"a Cisco VIRL lab; {_WRITE}", _XML + r"<topology[^>]*cisco\.com/VIRL"),
    (f"a Cisco CML lab; {_WRITE}", r"^(lab|nodes):", r"^[ \t-]+node_definition:"),
    (f"a Kathara or Netkit lab.conf; {_WRITE}", r"""^\w+\[[0-9]+\]=["']?\w"""),
    (
        f"an ns-3 program; {_WRITE}",
        r'^#include [<"]ns3/|^using namespace ns3|^from ns import |^import ns\.\w',
    ),
    (f"an ns-2 script; {_WRITE}", r"^[ \t]*\$ns_? duplex-link |^set \w+ \[new Simulator\]"),
    (
        f"an OMNeT++ NED file; {_WRITE}",
        r"^[ \t]*(network|module) \w+",
        r"^[ \t]*(submodules|connections( allowunconnected)?):",
    ),
]


def unread_format(text: str) -> str | None:
    """What the text is and what to do with it, if it is one of these."""
    head = text[:100_000]
    for what, *patterns in _FORMATS:
        if all(re.search(pattern, head, re.MULTILINE) for pattern in patterns):
            return what
    return None
