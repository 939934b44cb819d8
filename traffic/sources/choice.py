"""From a flow's keys, in a scenario or in `start_flow`, to what it sends."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from qroute.model.policy import Policy
from qroute.support.errors import InputError, unknown
from qroute.traffic.generators import Profile, profile_for
from qroute.traffic.sources.replay import Replay, replay_of
from qroute.traffic.sources.tcp import transfer_for

_PROTOCOLS = ("udp", "tcp")
_OF_GENERATORS = ("size", "pattern", "on", "off", "burst")
_OF_TCP = ("bytes", "congestion_control")


class Keys(NamedTuple):
    """Under the names that the user gives them. None is a key that was left out."""

    protocol: str = "udp"
    rate: float | None = None  # in Mbit/s
    bandwidth: float | None = None
    size: int | None = None
    pattern: str | None = None
    on: float | None = None  # in seconds
    off: float | None = None
    burst: int | None = None
    bytes: int | None = None
    congestion_control: str | None = None
    pcap: str | None = None


def choose_profile(
    policy: Policy, keys: Keys, read: Callable[[Path], Replay] = replay_of
) -> Profile:
    """Raises `InputError` for a key that this kind of flow could only ignore."""
    if keys.protocol not in _PROTOCOLS:
        raise unknown("protocol", keys.protocol, _PROTOCOLS)
    rate_mbps = keys.bandwidth if keys.rate is None else keys.rate
    if keys.protocol == "tcp":
        _refuse(keys, (*_OF_GENERATORS, "pcap"), "is for UDP; TCP chooses its own packets")
        return transfer_for(keys.bytes, keys.rate, keys.congestion_control)
    _refuse(keys, _OF_TCP, "needs the protocol tcp")
    if keys.pcap is not None:
        _refuse(keys, (*_OF_GENERATORS, "rate"), "cannot go with `pcap`, whose file decides that")
        return read(Path(keys.pcap))
    return profile_for(
        policy,
        pattern=keys.pattern,
        rate_mbps=rate_mbps,
        size=keys.size,
        on_s=keys.on,
        off_s=keys.off,
        burst=keys.burst,
    )


def _refuse(keys: Keys, names: tuple[str, ...], why: str) -> None:
    for name in names:
        if getattr(keys, name) is not None:
            raise InputError(f"`{name}` {why}")
