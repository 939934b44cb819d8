"""The keys of a flow and the bounds of an expectation, for scenario files and the Python API alike.

A key is one line of `FlowKeys` or `Bounds`. From that line, `Testbed.start_flow` or
`Flow.assert_qos` gets a keyword argument, and a scenario's `flows` or `expect` gets a key. Only a
new `Kind` of value needs more: `scenarios/schema/flows.py` says how a file writes each.
"""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple, TypedDict, TypeVar

from qroute.model import arguments
from qroute.model.quantities import Quantity, optional

F = TypeVar("F", bound=Callable[..., Any])


@dataclass(frozen=True, eq=False)
class Kind:
    """A kind of value. `read` checks what Python gives for a key, and puts it in our units."""

    read: Callable[[str, Any], Any]
    default: object = None


def _within(key: str, given: object, least: int, most: int) -> float:
    if not least <= (value := arguments.number(key, given)) <= most:
        raise arguments.wrong(key, given, f"from {least} to {most}")
    return value


def _route(key: str, given: object) -> str | list[Any]:
    wanted = "an algorithm's name, or a list of routers"
    return given if isinstance(given, str) else arguments.listed(key, given, wanted)


SECONDS = Kind(lambda key, given: optional(given, "s"))
MILLIS = Kind(lambda key, given: optional(given, "ms"))
PERCENT = Kind(lambda key, given: optional(given, "%"))
MBPS = Kind(lambda key, given: optional(given, "Mbps"))
BYTES = Kind(arguments.size)
COUNT = Kind(lambda key, given: arguments.whole(key, given, 0))
SCORE = Kind(lambda key, given: _within(key, given, 0, 1))
MOS = Kind(lambda key, given: float(_within(key, given, 1, 5)))
NAME = Kind(arguments.name)
CHOICE = Kind(arguments.text)  # one of a few words
ALGORITHM = Kind(arguments.text)
PROTOCOL = Kind(arguments.text, "udp")
FILE = Kind(lambda key, given: str(arguments.path(key, given)))
ROUTE = Kind(_route)


class FlowKeys(TypedDict, total=False):
    """`traffic/sources/choice.py` turns these into what a flow sends."""

    name: Annotated[str | None, NAME]
    rate: Annotated[Quantity | None, MBPS]
    bandwidth: Annotated[Quantity | None, MBPS]
    size: Annotated[int | str | None, BYTES]
    pattern: Annotated[str | None, CHOICE]
    duration: Annotated[Quantity | None, SECONDS]
    route: Annotated[str | Sequence[str] | None, ROUTE]
    burst: Annotated[int | str | None, BYTES]
    protocol: Annotated[str, PROTOCOL]
    bytes: Annotated[int | str | None, BYTES]
    congestion_control: Annotated[str | None, ALGORITHM]
    pcap: Annotated[str | os.PathLike[str] | None, FILE]


class Figure(NamedTuple):
    """What a key bounds."""

    attribute: str  # of `FlowResult`
    words: str  # for a fault
    of_tcp: bool = False


_Limit = Quantity | None
_ON_TIME = Figure("on_time_pct", "the share of packets on time")
_RETRANSMISSIONS = Figure("retransmissions", "the number of retransmissions", of_tcp=True)
_COMPLETION = Figure("completion_s", "the completion time", of_tcp=True)


class Bounds(TypedDict, total=False):
    """Each starts with `min_` or `max_`."""

    min_delay: Annotated[_Limit, MILLIS, Figure("delay_ms", "delay")]
    max_delay: Annotated[_Limit, MILLIS, Figure("delay_ms", "delay")]
    max_packet_delay: Annotated[_Limit, MILLIS, Figure("delay_max_ms", "the longest delay")]
    max_jitter: Annotated[_Limit, MILLIS, Figure("jitter_ms", "jitter")]
    max_loss: Annotated[_Limit, PERCENT, Figure("loss_pct", "loss")]
    max_outage: Annotated[_Limit, MILLIS, Figure("outage_ms", "outage")]
    min_throughput: Annotated[_Limit, MBPS, Figure("throughput_mbps", "throughput")]
    min_score: Annotated[float | None, SCORE, Figure("score", "score")]
    min_on_time: Annotated[_Limit, PERCENT, _ON_TIME]
    max_violated: Annotated[_Limit, SECONDS, Figure("violated_s", "the time outside the policy")]
    min_mos: Annotated[float | None, MOS, Figure("mos", "MOS")]
    min_goodput: Annotated[_Limit, MBPS, Figure("goodput_mbps", "goodput", of_tcp=True)]
    max_retransmissions: Annotated[int | None, COUNT, _RETRANSMISSIONS]
    max_completion: Annotated[_Limit, SECONDS, _COMPLETION]


FIGURES: dict[str, Figure] = {k: line.__metadata__[1] for k, line in Bounds.__annotations__.items()}


def kinds_of(keys: type) -> dict[str, Kind]:
    """For each key of `FlowKeys` or `Bounds`."""
    return {key: line.__metadata__[0] for key, line in keys.__annotations__.items()}


def read_keys(keys: type, given: Mapping[str, Any]) -> dict[str, Any]:
    """The value of every key, from keyword arguments. Raises `InputError` for a wrong one."""
    kinds, values = kinds_of(keys), {}
    for key in given.keys() - kinds.keys():
        raise TypeError(f"got an unexpected keyword argument {key!r}")
    for key, kind in kinds.items():
        value = given.get(key, kind.default)
        values[key] = value if value is kind.default else kind.read(key, value)
    return values


def spell_out_keys(method: F) -> F:
    """Let `help` and `inspect` show each key in place of a method's `**keys: Unpack[...]`."""
    signature = inspect.signature(method)
    *parameters, packed = signature.parameters.values()
    [keys] = packed.annotation.__args__
    for key, kind in kinds_of(keys).items():
        shown = {"default": kind.default, "annotation": keys.__annotations__[key].__origin__}
        parameters.append(inspect.Parameter(key, packed.KEYWORD_ONLY, **shown))
    vars(method)["__signature__"] = signature.replace(parameters=parameters)
    return method
