"""Reads from a frame what its link must know: whether it is OAM, its priority, and its flow."""

from numpy.typing import NDArray

from qroute.model.addresses import FLOW_PORT
from qroute.support.jit import helper, int64, kernel
from qroute.support.native import bytes_at
from qroute.testbed.engine.abi import LENGTH
from qroute.testbed.links import queueing
from qroute.testbed.links.fabric import (
    IP_AT,
    MEMO,
    OAM_TYPE,
    OPTION_AT,
    OPTION_BYTES,
    OPTION_MASK,
    PRIORITY_AT,
    PRIORITY_SHIFT,
    TRAIL_CELL,
    TUNNEL_TYPE,
    Fabric,
    frame_at,
    slots_in_use,
)

NO_FLOW = -1
_ETHERTYPE_AT, _ETHERNET_BYTES, _ETHERTYPE_IPV4, _UDP = 12, 14, 0x0800, 17
_PROTOCOL_AT, _SRC_PORT_AT, _DST_PORT_AT = 9, 20, 22  # in an IP packet without options


@helper
def _two_bytes(frame: int, at: int) -> int:
    return int64(bytes_at(frame)[at]) << 8 | bytes_at(frame)[at + 1]


@helper
def ether_type(fabric: Fabric, slot: int) -> int:
    """0 for a frame that is too short to have one; the slot still holds an earlier frame's."""
    if fabric.packets[slot, LENGTH] < _ETHERNET_BYTES:
        return 0
    return _two_bytes(frame_at(fabric, slot), _ETHERTYPE_AT)


@helper
def is_oam(fabric: Fabric, slot: int) -> bool:
    """Whether a frame has the EtherType in `state[OAM_TYPE]`."""
    return ether_type(fabric, slot) == fabric.state[OAM_TYPE]


@helper
def priority_in_frame(fabric: Fabric, slot: int) -> int:
    """The queue of a frame whose switch has not named one, such as a host's."""
    state = fabric.state
    if is_oam(fabric, slot):
        return queueing.PRIORITIES - 1
    if (
        ether_type(fabric, slot) != state[TUNNEL_TYPE]
        or fabric.packets[slot, LENGTH] <= state[PRIORITY_AT]
    ):
        return 0
    with_byte_before = _two_bytes(frame_at(fabric, slot), state[PRIORITY_AT] - 1)
    return with_byte_before >> state[PRIORITY_SHIFT] & queueing.PRIORITIES - 1


@helper
def flow_port(fabric: Fabric, slot: int) -> int:
    """The source port of a generated flow, in or outside the tunnel; or OAM, or NOT_A_FLOW."""
    state = fabric.state
    frame = frame_at(fabric, slot)
    length = fabric.packets[slot, LENGTH]
    if is_oam(fabric, slot):
        return queueing.OAM
    if ether_type(fabric, slot) == _ETHERTYPE_IPV4:
        ip = _ETHERNET_BYTES
    elif ether_type(fabric, slot) == state[TUNNEL_TYPE] and length > state[OPTION_AT]:
        has_option = bytes_at(frame)[state[OPTION_AT]] & state[OPTION_MASK]
        ip = state[IP_AT] + (state[OPTION_BYTES] if has_option else 0)
    else:
        return queueing.NOT_A_FLOW
    if (
        length >= ip + _DST_PORT_AT + 2
        and bytes_at(frame)[ip + _PROTOCOL_AT] == _UDP
        and _two_bytes(frame, ip + _DST_PORT_AT) == FLOW_PORT
    ):
        return _two_bytes(frame, ip + _SRC_PORT_AT)
    return queueing.NOT_A_FLOW


def flows_in_flight(fabric: Fabric) -> set[int]:
    """The flows that have frames in a fabric. NO_FLOW stands for all other frames but OAM."""
    slots = slots_in_use(fabric)
    is_generated = fabric.packets[slots, TRAIL_CELL] != 0
    flows = set((fabric.packets[slots[is_generated], MEMO] >> 32).tolist())
    return flows if _are_oam(fabric, slots[~is_generated]) else flows | {NO_FLOW}


@kernel
def _are_oam(fabric: Fabric, slots: NDArray) -> bool:
    count = 0
    for slot in slots:
        count += is_oam(fabric, slot)
    return count == len(slots)
