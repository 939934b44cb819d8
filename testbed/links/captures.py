"""The pcap files to which a fabric appends the frames that its channels deliver."""

import contextlib
import os
import struct
from pathlib import Path

from numpy.typing import NDArray

from qroute.support.errors import MachineError
from qroute.support.jit import helper
from qroute.support.native import int32s_at, write
from qroute.testbed.engine.abi import LENGTH, SLOT_BYTES
from qroute.testbed.links.fabric import EPOCH_NS, FAILED_CAPTURE, TORN_BYTES, Fabric, frame_at

_NANOSECOND_MAGIC, _VERSION, _ETHERNET = 0xA1B23C4D, (2, 4), 1
_FILE_HEADER = struct.pack("=IHHiIII", _NANOSECOND_MAGIC, *_VERSION, 0, 0, SLOT_BYTES, _ETHERNET)
RECORD_BYTES = 16  # before each frame of a pcap file, in these four words
_SECONDS, _NANOSECONDS, _KEPT_LENGTH, _WIRE_LENGTH = range(4)


class CaptureError(MachineError):
    """A capture lacks frames that crossed its link."""


class Captures:
    """Kernels write the frames, and cannot raise an error. So ask `failure` now and then."""

    def __init__(self, fabric: Fabric) -> None:
        self._fabric = fabric
        self._paths: dict[int, Path] = {}  # by descriptor
        self._failure: CaptureError | None = None

    def add(self, channels: NDArray | int, path: Path) -> None:
        """Append what these channels deliver to a new file."""
        try:
            fd = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o666)
            self._paths[fd] = path
            with open(fd, "wb", closefd=False) as file:
                file.write(_FILE_HEADER)
        except OSError as error:
            raise CaptureError(f"cannot write the capture {path}: {error.strerror}") from None
        self._fabric.channels["capture_fd"][channels] = fd

    def failure(self) -> CaptureError | None:
        """The error, once a frame could not be written. That file then ends with a whole frame."""
        fd = int(self._fabric.state[FAILED_CAPTURE])
        if fd >= 0 and not self._failure:
            cause = _cut_back(fd, int(self._fabric.state[TORN_BYTES]))
            self._failure = CaptureError(f"the capture {self._paths[fd]} was cut short: {cause}")
        return self._failure

    def close(self) -> None:
        """No frame may move afterwards."""
        self.failure()
        while self._paths:
            os.close(self._paths.popitem()[0])


def _cut_back(fd: int, torn_bytes: int) -> str:
    """Remove the part of a record with which a file ends. Returns why the rest did not fit."""
    cause = "a frame could not be written"
    try:
        torn_bytes += os.write(fd, b"\0")  # a write that is only short gives no reason
    except OSError as error:
        cause = error.strerror or cause
    with contextlib.suppress(OSError):  # a pipe or a device cannot be cut
        os.ftruncate(fd, os.lseek(fd, 0, os.SEEK_CUR) - torn_bytes)
    return cause


@helper
def capture_frame(fabric: Fabric, fd: int, slot: int, now_ns: int) -> None:
    """Append a frame to a pcap file. After a write that fails, nothing more is captured."""
    state = fabric.state
    if state[FAILED_CAPTURE] >= 0:
        return
    length = fabric.packets[slot, LENGTH]
    record_at = frame_at(fabric, slot) - RECORD_BYTES
    record = int32s_at(record_at)
    record[_SECONDS], record[_NANOSECONDS] = divmod(state[EPOCH_NS] + now_ns, 1_000_000_000)
    record[_KEPT_LENGTH] = record[_WIRE_LENGTH] = length
    written = write(fd, record_at, RECORD_BYTES + length)
    if written < RECORD_BYTES + length:
        state[TORN_BYTES] = max(written, 0)
        state[FAILED_CAPTURE] = fd
