"""What the links may know about a scheme's frames. By default they know only Ethernet and IPv4."""

from typing import NamedTuple

NO_TYPE = -1  # no frame has this EtherType


class Framing(NamedTuple):
    """Places in a frame are in bytes from its start."""

    # OAM frames (operations, administration and maintenance) are those with which a scheme watches
    # its links. They count as no traffic, and have the highest priority.
    oam_type: int = NO_TYPE
    oam_stamp_at: int = 0  # where a link may write how long it took, or 0
    # A tunnel, whose headers lie between Ethernet and the host's IP packet.
    tunnel_type: int = NO_TYPE
    ip_at: int = 14  # in a frame of the tunnel
    option_at: int = 0  # if this byte has a bit of `option_mask`, the IP packet lies further on
    option_mask: int = 0
    option_bytes: int = 0
    priority_at: int = 0  # the three bits that give its queue end in this byte, at this shift
    priority_shift: int = 0

    @property
    def overhead_bytes(self) -> int:
        """The most that a frame has before its IP packet."""
        return self.ip_at + self.option_bytes
