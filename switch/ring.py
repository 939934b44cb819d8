"""An interface's frames in memory that the kernel shares (TPACKET_V2), read with no system call.

The ring has *cells*, each a `tpacket2_hdr` and a frame. One that is too long for a cell, as a
host's unsegmented TCP is, has its start there and waits whole in the socket.
"""

import mmap
import socket
import struct

import numpy as np

from qroute.support.jit import helper, int64
from qroute.support.native import (
    TP_STATUS_VLAN_VALID,
    fence,
    get_socket_option,
    int32s_at,
    int64s_at,
    scratch,
)

_CELLS, _CELL_BYTES, _BLOCK_BYTES = 1024, 2048, 1 << 16
_SOL_PACKET, _RX_RING, _STATISTICS, _COPY_THRESH, _VERSION, _TPACKET_V2 = 263, 5, 6, 7, 10, 1
_STATUS, _LENGTH, _KEPT_LENGTH, _FRAME_AT, _VLAN_TAG = 0, 1, 2, 3, 6  # int32s of a cell
_IS_FILLED, _IS_IN_SOCKET = 1, 2


class RingSocket(socket.socket):
    """A packet socket. Set its options, then call `map_ring`, and then bind it."""

    def map_ring(self) -> None:
        """`cursor` then has the ring's address, and the number of the next cell to read."""
        size = _CELLS * _CELL_BYTES
        self.setsockopt(_SOL_PACKET, _VERSION, _TPACKET_V2)
        self.setsockopt(_SOL_PACKET, _COPY_THRESH, 1)
        request = struct.pack("4I", _BLOCK_BYTES, size // _BLOCK_BYTES, _CELL_BYTES, _CELLS)
        self.setsockopt(_SOL_PACKET, _RX_RING, request)
        self._cells = np.frombuffer(mmap.mmap(self.fileno(), size), np.uint8)
        self.cursor = np.array([self._cells.ctypes.data, 0], np.int64)
        self._overruns = 0

    def overruns(self) -> int:
        """How many frames have found the ring full. The kernel forgets them once asked."""
        self._overruns += struct.unpack("2I", self.getsockopt(_SOL_PACKET, _STATISTICS, 8))[1]
        return self._overruns

    def close(self) -> None:
        """The mapping would keep the socket alive."""
        self._cells = np.zeros(0, np.uint8)
        super().close()


@helper
def next_cell(cursor: int) -> int:
    """The address of the next cell, if the kernel has filled it; else 0."""
    cell = int64s_at(cursor)[0] + int64s_at(cursor)[1] * _CELL_BYTES
    is_filled = int32s_at(cell)[_STATUS] & _IS_FILLED
    fence()
    return cell if is_filled else 0


@helper
def give_back(cursor: int, cell: int) -> None:
    """The cell has been read."""
    fence()
    int32s_at(cell)[_STATUS] = 0
    int64s_at(cursor)[1] = (int64s_at(cursor)[1] + 1) % _CELLS


@helper
def frame_in(cell: int) -> tuple[int, int]:
    """Its address and length. The length is -1 if the cell has only its start."""
    words = int32s_at(cell)
    length = int64(words[_LENGTH]) if words[_LENGTH] == words[_KEPT_LENGTH] else -1
    return cell + (words[_FRAME_AT] & 0xFFFF), length


@helper
def is_in_socket(cell: int) -> bool:
    """Whether the whole frame is the next that the socket gives."""
    return int32s_at(cell)[_STATUS] & _IS_IN_SOCKET != 0


@helper
def vlan_tag(cell: int) -> int:
    """The tag that Linux has taken off the frame, for `insert_vlan_tag`; or 0."""
    words = int32s_at(cell)
    return int64(words[_VLAN_TAG]) if words[_STATUS] & TP_STATUS_VLAN_VALID else 0


@helper
def clear_error(fd: int) -> None:
    """When its interface goes down, a socket seems readable until it is asked why."""
    room = scratch(2)
    int32s_at(room + 8)[0] = 4
    get_socket_option(fd, socket.SOL_SOCKET, socket.SO_ERROR, room, room + 8)
