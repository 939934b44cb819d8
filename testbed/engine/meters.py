"""Two-rate meters (RFC 2698), with the arithmetic of BMv2's."""

from qroute.support.jit import helper, int64
from qroute.support.native import int64s_at

GREEN, YELLOW, RED = range(3)
# A meter is a word that says whether it is configured, then its peak and its committed bucket.
_RATE, _BURST, _TOKENS, _GRANTED, _BUCKET_WORDS = range(5)
_PEAK, _COMMITTED = 1, 1 + _BUCKET_WORDS
METER_WORDS = 1 + 2 * _BUCKET_WORDS


def meter_words(cir: int, cburst: int, pir: int, pburst: int) -> list[int]:
    """A meter with full buckets. Rates are in bytes or packets a second."""
    return [1, pir, pburst, pburst, 0, cir, cburst, cburst, 0]


def meter_config(words: list[int]) -> tuple[int, int, int, int] | None:
    """The inverse of `meter_words`; None for a meter that passes everything."""
    if not words[0]:
        return None
    committed, peak = words[_COMMITTED:], words[_PEAK:]
    return committed[_RATE], committed[_BURST], peak[_RATE], peak[_BURST]


@helper
def _take(bucket_at: int, size: int, now_us: int) -> bool:
    """Tokens are counted from time 0, so that rounding does not add up."""
    bucket = int64s_at(bucket_at)
    granted = max(int64(now_us * (bucket[_RATE] / 1e6)), bucket[_GRANTED])
    bucket[_TOKENS] = min(bucket[_TOKENS] + granted - bucket[_GRANTED], bucket[_BURST])
    bucket[_GRANTED] = granted
    if bucket[_TOKENS] < size:
        return False
    bucket[_TOKENS] -= size
    return True


def colour_packet(meter_at: int, size: int, now_us: int) -> int:
    """The colour of a packet of this size."""
    if not int64s_at(meter_at)[0]:
        return GREEN
    if not _take(meter_at + 8 * _PEAK, size, now_us):
        return RED
    return GREEN if _take(meter_at + 8 * _COMMITTED, size, now_us) else YELLOW
