"""v1model's hash algorithms and random numbers, for compiled programs to call."""

from qroute.support.jit import helper, int64
from qroute.support.native import bytes_at, int64s_at

_CRC16, _CRC32, _CSUM16, _XOR16, _IDENTITY = range(5)
# Only BMv2's Thrift interface can give the custom ones other polynomials.
ALGORITHMS = {
    "crc16": _CRC16,
    "crc16_custom": _CRC16,
    "crc32": _CRC32,
    "crc32_custom": _CRC32,
    "csum16": _CSUM16,
    "xor16": _XOR16,
    "identity": _IDENTITY,
}


@helper
def _reflected_crc(data: int, length: int, polynomial: int, remainder: int) -> int:
    for i in range(length):
        remainder ^= bytes_at(data)[i]
        for _ in range(8):
            remainder = remainder >> 1 ^ polynomial & -(remainder & 1)
    return remainder


@helper
def _halfword(data: int, length: int, at: int) -> int:
    low = int64(bytes_at(data)[at + 1]) if at + 1 < length else 0
    return int64(bytes_at(data)[at]) << 8 | low


def hash_bytes(algorithm: int, data: int, length: int) -> int:
    """The hash of the bytes at an address."""
    if algorithm == _CRC16:
        return _reflected_crc(data, length, 0xA001, 0)
    if algorithm == _CRC32:
        return _reflected_crc(data, length, 0xEDB88320, 0xFFFFFFFF) ^ 0xFFFFFFFF
    result = 0
    if algorithm == _IDENTITY:
        for at in range(min(length, 8)):
            result = result << 8 | bytes_at(data)[at]
        return result
    if algorithm == _XOR16:
        for at in range(0, length, 2):
            result ^= _halfword(data, length, at)
        return result
    for at in range(0, length, 2):
        result += _halfword(data, length, at)
    while result >> 16:
        result = (result & 0xFFFF) + (result >> 16)
    return result ^ 0xFFFF


@helper
def split_mix(state: int) -> int:
    """SplitMix64's output for a state, which goes up by `SPLIT_MIX_STEP` each time."""
    z = (state ^ (state >> 30 & 0x3FFFFFFFF)) * -0x40A7B892E31B1A47
    return (z ^ (z >> 27 & 0x1FFFFFFFFF)) * -0x6B2FB644ECCEEE15


SPLIT_MIX_STEP = -0x61C8864680B583EB


def next_random(state_at: int) -> int:
    """64 random bits, from the state at an address."""
    int64s_at(state_at)[0] += SPLIT_MIX_STEP
    z = split_mix(int64s_at(state_at)[0])
    return z ^ (z >> 31 & 0x1FFFFFFFF)
