"""The parameters of Mininet's `TCLink`, read as Mininet, tc and netem mean them."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from qroute.model import arguments, units
from qroute.model.emulation import queue_size
from qroute.model.network import check_attribute
from qroute.support.errors import InputError, at

NETEM_LIMIT = 1000  # packets; a link's queue holds as many if it has only a rate
_FULL_FRAME_BITS = 1514 * 8
# Each of these asks for the rate in another way, or sets an offload, which no packet shows.
_HARMLESS = ("use_htb", "use_hfsc", "gro", "disable_gro", "txo", "rxo")
_LEFT_OUT = {
    "use_tbf": "max_queue_size sets the queue",
    "latency_ms": "max_queue_size sets the queue",
    "enable_ecn": "a queue marks nothing",
    "enable_red": "a queue drops only when it is full",
    "speedup": "bw sets the rate",
}
SHAPING = ("bw", "delay", "jitter", "loss", "max_queue_size")
PARAMETERS = (*SHAPING, *_HARMLESS, *_LEFT_OUT)


class Shaping(NamedTuple):
    """What an interface does to the frames that it sends, in the units of a `Link`."""

    delay_ms: float = 0.0
    jitter_ms: float = 0.0  # the whole range, which is twice netem's plus or minus
    loss_pct: float = 0.0
    bandwidth_mbps: float = math.inf
    queue: str | None = None  # only with a bandwidth


def read_shaping(given: Mapping[str, Any]) -> tuple[Shaping, list[str]]:
    """From those of `given` that are `PARAMETERS`; and notes of what differs from netem.

    >>> read_shaping({"delay": "5ms", "loss": 1, "bw": 10})[0]
    Shaping(delay_ms=5.0, jitter_ms=0.0, loss_pct=1.0, bandwidth_mbps=10.0, queue='1000 packets')
    """
    notes = [f"{key} is left out, since {why}" for key, why in _LEFT_OUT.items() if given.get(key)]
    delay_ms, jitter_ms = _delay_and_jitter(given.get("delay"), given.get("jitter"), notes)
    loss_pct = _quantity("loss", given.get("loss") or 0, "loss_pct")
    bandwidth_mbps = math.inf
    if given.get("bw") in (0, "0"):
        notes.append("a bw of 0 is no limit")
    elif given.get("bw") is not None:
        bandwidth_mbps = _quantity("bw", given["bw"], "bandwidth_mbps")
    queue = _queue(given.get("max_queue_size"), bandwidth_mbps, delay_ms, notes)
    return Shaping(delay_ms, jitter_ms, loss_pct, bandwidth_mbps, queue), notes


def _quantity(key: str, given: object, attribute: str) -> float:
    """A number in the attribute's unit, as Mininet wants it, or text with a unit."""
    if not isinstance(given, str):
        given = arguments.number(key, given)
    with at(key):
        value = float(arguments.quantity(attribute, given))
        check_attribute(attribute, value)
    return value


def _delay_and_jitter(delay: object, jitter: object, notes: list[str]) -> tuple[float, float]:
    """Mininet pastes both into tc's command, so `delay="10ms 2ms"` gives a jitter too."""
    if delay is None:
        if jitter:
            notes.append("jitter is left out without a delay, as Mininet leaves it out")
        return 0.0, 0.0
    words = str(delay).split()
    if jitter is not None:
        words += str(jitter).split()
    if not 1 <= len(words) <= 2:
        raise InputError(
            f"delay and jitter are {' '.join(words)[:60]!r}; each must be one time, such as '5ms', "
            "without netem's correlation or distribution"
        )
    delay_ms = _time_ms("delay", words[0], notes)
    jitter_ms = 2 * _time_ms("jitter", words[1], notes) if words[1:] else 0.0
    if jitter_ms:
        notes.append("jitter keeps packets in order, where netem may reorder them")
    return delay_ms, jitter_ms


def _time_ms(key: str, word: str, notes: list[str]) -> float:
    with at(key):
        microseconds = units.parse(re.sub("(?i)secs$", "sec", word), "us", bare=True)
        check_attribute(f"{key}_ms", microseconds / 1e3)
    if microseconds and not word[-1].isalpha():
        notes.append(f"a {key} without a unit is in microseconds, as for tc")
    return microseconds / 1e3


def _queue(limit: object, bandwidth_mbps: float, delay_ms: float, notes: list[str]) -> str | None:
    """netem's limit also counts the packets that it is delaying. Ours counts those that wait."""
    if limit is None:
        return None if math.isinf(bandwidth_mbps) else f"{NETEM_LIMIT} packets"
    packets = arguments.whole("max_queue_size", limit, 1)
    queue = f"{packets} packets"
    with at("max_queue_size"):
        queue_size(queue)
    if math.isinf(bandwidth_mbps):
        notes.append("max_queue_size is left out without a bw, since nothing then queues")
        return None
    frames_in_flight = bandwidth_mbps * 1e3 * delay_ms / _FULL_FRAME_BITS
    if frames_in_flight > packets / 2:
        notes.append("max_queue_size counts waiting packets, where netem adds those that it delays")
    return queue
