"""Says in words how a link has changed, for the controller's log."""

import math

from qroute.model.network import BANDWIDTH, DELAY, JITTER, LOSS, Network

_NAMES = {DELAY: "delay", JITTER: "jitter", LOSS: "loss", BANDWIDTH: "capacity"}
_UNITS = {DELAY: " ms", JITTER: " ms", LOSS: "%", BANDWIDTH: " Mbit/s"}


def arc_name(network: Network, arc: int) -> str:
    """Such as `a > b`."""
    return " > ".join(network.ends(arc))


def link_name(network: Network, link: int) -> str:
    """Such as `a - b`."""
    return " - ".join(network.ends(network.link_arc[link]))


def change(network: Network, arc: int, column: int, old: float, new: float, name: str = "") -> str:
    """Such as `the delay of a > b rose from 5 ms to 80 ms`. `column` is one of `Network.values`."""
    before, after = (
        "no limit" if math.isinf(value) else f"{round(value, 3):g}{_UNITS[column]}"
        for value in (old, new)
    )
    subject = f"the {name or _NAMES[column]} of {arc_name(network, arc)}"
    return f"{subject} {'rose' if new > old else 'fell'} from {before} to {after}"
