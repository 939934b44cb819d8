"""Addresses and ports that hosts, routers and generated traffic agree on."""

# Every host reaches its router through this neighbour, which is never resolved by ARP.
GATEWAY_IP = "169.254.0.1"
GATEWAY_MAC = 0x02_00_00_00_00_01
FLOW_PORT = 47000  # every host receives generated flows on this UDP port
SOURCE_PORTS = 16384  # routers tell flows apart by these
CPU_PORT = 510  # the switch port that leads to the controller
MAX_PORT = CPU_PORT - 1  # v1model has 9 bits, and 511 drops


def mac_text(mac: int) -> str:
    """Such as `02:00:00:00:00:01`."""
    return mac.to_bytes(6).hex(":")


def source_port(flow: int) -> int:
    """The UDP port that a testbed's n-th flow sends from."""
    return FLOW_PORT + flow % SOURCE_PORTS
