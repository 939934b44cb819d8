"""The checksums of IP, TCP, UDP and SCTP, over bytes at an address."""

from qroute.support.jit import helper, int64
from qroute.support.native import bytes_at, int32s_at

_CRC32C_POLYNOMIAL = 0x82F63B78  # with its bits reversed, as RFC 9260 computes it
_ALL_32_BITS = 0xFFFF_FFFF


@helper
def get16(at: int) -> int:
    """The two bytes at an address, in network order."""
    return int64(bytes_at(at)[0]) << 8 | bytes_at(at)[1]


@helper
def put16(at: int, value: int) -> None:
    """The inverse of `get16`."""
    bytes_at(at)[0] = value >> 8 & 0xFF
    bytes_at(at)[1] = value & 0xFF


@helper
def swap16(word: int) -> int:
    """Two bytes in the other order."""
    return (word & 0xFF) << 8 | word >> 8


@helper
def fold(total: int) -> int:
    """Add a sum's carries to its low 16 bits, as ones' complement arithmetic does."""
    while total >> 16:
        total = (total & 0xFFFF) + (total >> 16)
    return total


@helper
def ones_sum(at: int, length: int) -> int:
    """RFC 1071's sum. It adds four bytes at a time, in the machine's little-endian order."""
    total = 0
    for i in range(length // 4):
        total += int64(int32s_at(at)[i]) & _ALL_32_BITS
    for i in range(length & ~3, length):
        total += int64(bytes_at(at)[i]) << 8 * (i & 1)
    return swap16(fold(total))


@helper
def finish_checksum(at: int, length: int, field: int) -> None:
    """Of these bytes. The `field` among them holds the sum of their pseudo-header so far."""
    total = ones_sum(at, length)
    put16(field, ~total if total != 0xFFFF else total)  # to UDP, a checksum of 0 means none


@helper
def set_sctp_checksum(at: int, length: int, field: int) -> None:
    """The CRC-32C of these bytes, into the `field` among them, with its lowest byte first."""
    int32s_at(field)[0] = 0
    crc = _ALL_32_BITS
    for i in range(length):
        crc ^= int64(bytes_at(at)[i])
        for _ in range(8):
            crc = crc >> 1 ^ _CRC32C_POLYNOMIAL * (crc & 1)
    int32s_at(field)[0] = ~crc
