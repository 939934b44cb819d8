"""What QROUTE takes of a link beside the traffic, for which a workload's `load` allows.

These are the shipped program's, with the default settings. So runs that differ in their program
or controller are compared on the same traffic.
"""

from qroute.controlplane.controller.settings import Settings
from qroute.p4src.qroute import shipped


def bytes_per_packet() -> int:
    """The headers of a pinned flow, Ethernet included."""
    return shipped().headers.overhead_bytes(with_stack=True)


def mbps_per_link() -> float:
    """The probes, in each direction."""
    from qroute.controlplane.controller.monitor.probes import probe_mbps  # it is slow to load

    return probe_mbps(Settings.probe_s)
