"""From a flow's keys, in a scenario or in `start_flow`, to what it sends."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from qroute.model.policy import Policy
from qroute.support.errors import InputError, unknown
from qroute.traffic.generators import Profile, profile_for
from qroute.traffic.sources.replay import Replay, replay_of
from qroute.traffic.sources.tcp import transfer_for

_PROTOCOLS = ("udp", "tcp")
_OF_GENERATORS = ("size", "pattern", "on", "off", "burst")
_OF_TCP = ("bytes", "congestion_control")


def choose_profile(
    policy: Policy, keys: Mapping[str, Any], read: Callable[[Path], Replay] = replay_of
) -> Profile:
    """`keys` are the values of `FlowKeys`, and in a scenario also `on` and `off`.

    Raises `InputError` for a key that this kind of flow could only ignore.
    """
    if keys["protocol"] not in _PROTOCOLS:
        raise unknown("protocol", keys["protocol"], _PROTOCOLS)
    rate_mbps = keys["bandwidth"] if keys["rate"] is None else keys["rate"]
    if keys["protocol"] == "tcp":
        _refuse(keys, (*_OF_GENERATORS, "pcap"), "is for UDP; TCP chooses its own packets")
        return transfer_for(keys["bytes"], keys["rate"], keys["congestion_control"])
    _refuse(keys, _OF_TCP, "needs the protocol tcp")
    if keys["pcap"] is not None:
        _refuse(keys, (*_OF_GENERATORS, "rate"), "cannot go with `pcap`, whose file decides that")
        return read(Path(keys["pcap"]))
    return profile_for(
        policy,
        pattern=keys["pattern"],
        rate_mbps=rate_mbps,
        size=keys["size"],
        on_s=keys.get("on"),
        off_s=keys.get("off"),
        burst=keys["burst"],
    )


def _refuse(keys: Mapping[str, Any], names: tuple[str, ...], why: str) -> None:
    for name in names:
        if keys.get(name) is not None:
            raise InputError(f"`{name}` {why}")
