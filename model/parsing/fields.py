"""The names that people give to columns and attributes, and the units in them.

Every format reads titles with `recognise`, so `Avg RTT (µs)`, `avgRttUs` and `rtt_avg_us` are one.
"""

import difflib
import functools
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from qroute.model.network import ATTRIBUTES
from qroute.support.errors import InputError

LINK_COLUMNS = (*ATTRIBUTES, "rtt_ms", "distance_km", "one_way")
NAME_COLUMNS = ("src", "dst", "id")
IGNORED = "ignore"
_NAMES = {
    "src": "src source from node1 nodea a u origin start srcnode sourcenode fromnode",
    "dst": "dst target to node2 nodeb b v dest destination end dstnode targetnode tonode",
    "delay_ms": "delay latency lat owd onewaydelay onewaylatency deadline maxdelay",
    "rtt_ms": "rtt ping pingtime roundtrip roundtriptime roundtripdelay roundtriplatency",
    "jitter_ms": "jitter delayvariation pdv ipdv",
    "loss_pct": "loss lossrate lossratio lossprobability lossprob plr droprate",
    "bandwidth_mbps": "bandwidth bw capacity rate speed datarate bitrate linerate",
    "cost": "cost weight metric",
    "distance_km": "distance dist length",
    "one_way": "oneway directed",
    "time_s": "time t at timestamp date datetime epoch",
    "id": "id name",
    "hops": "hops maxhops hoplimit",
}
_BY_NAME = {name: column for column, names in _NAMES.items() for name in names.split()}
# Words that leave the meaning of a title as it is.
_FILLERS = {"link", "edge", "packet", "pkt", "igp", "ospf", "isis", "routing", "propagation"}
_FILLERS |= {"prop", "measured", "fiber", "fibre", "cable"}
_OF_ENDS = {"host", "router", "switch", "site", "name", "id"}
# Of several columns for one quantity, the first in this order is used.
_STATISTICS = ("", "avg", "average", "mean", "median", "p50", "min", "max")
_SHARES = ("rate", "ratio", "prob", "plr")
_UNIT = re.compile(
    r"(.+?)(?:[\s_(\[/-]+(?:in[ _])?|(?=%))"
    r"([nuµμm]?s|[um]?sec|(?:milli|micro|nano)?seconds|%|pct|percent|percentage|fraction"
    r"|k?m|mi|miles|(?:kilo)?met(?:er|re)s|[kmgt]?(?:bps|bit/s|b/s|bits?|bit_s))[)\]\s]*"
)
_SPELLINGS = {
    **dict.fromkeys(("pct", "percent", "percentage"), "%"),
    **{f"{long}seconds": f"{long[:1]}s" for long in ("", "milli", "nano")},
    **{f"{long}{m}": f"{long[:1]}m" for long in ("", "kilo") for m in ("meters", "metres")},
    "microseconds": "us",
    "miles": "mi",
}


class Field(NamedTuple):
    """A column or an attribute whose title we know."""

    column: str  # our name for it
    unit: str  # the one that its title gives, if any
    title: str
    rank: int = 0  # its place in `_STATISTICS`

    @property
    def is_share(self) -> bool:
        """Whether its title suggests a loss from 0 to 1, as `loss_rate` does."""
        return any(word in self.title.lower() for word in _SHARES)

    @property
    def is_bare_statistic(self) -> bool:
        """Such as `avg`, which is taken for a round trip's since ping writes it so."""
        return self.rank > 0 and len(_words(split_unit(self.title)[0])) == 1


def split_unit(title: str) -> tuple[str, str]:
    """A title without the unit at its end, and that unit."""
    title = unicodedata.normalize("NFKC", title[:80])  # such as brackets of full width
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", title[:80].strip()).lower()
    name, unit = found.groups() if (found := _UNIT.fullmatch(text)) else (text, "")
    if re.search(r"B(ps|/s)", title) and not title.isupper():
        return name, "MB/s"  # which `units.parse` refuses by name
    return name, _SPELLINGS.get(unit, re.sub(r"bit_?s$", "bit", unit))


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name) or [""]


@functools.lru_cache(maxsize=1024)
def recognise(title: str) -> Field | None:
    """`Latency (µs)` is `delay_ms`, in µs."""
    name, unit = split_unit(title)
    words = _words(name)
    if words[-1] == "min" and _BY_NAME.get("".join(words[:-1])) == "time_s":
        return Field("time_s", "min", title)
    statistic = next((word for word in words if word and word in _STATISTICS), "")
    rank = _STATISTICS.index(statistic)
    if words == [statistic] and statistic not in ("", "min", "max"):
        return Field("rtt_ms", unit, title, rank)
    if column := _BY_NAME.get("".join(words)):
        return Field(column, unit, title, rank)
    if (end := _BY_NAME.get("".join(w for w in words if w not in _OF_ENDS))) in ("src", "dst"):
        return Field(str(end), unit, title)
    rest = "".join(word for word in words if word not in _FILLERS and word != statistic)
    column = _BY_NAME.get(re.sub(r"^(link|packet|propagation)", "", rest))
    return Field(column, unit, title, rank) if column in LINK_COLUMNS else None


def choose_fields(
    titles: Sequence[str], columns: Iterable[str], renamed: Mapping[str, str]
) -> tuple[dict[int, Field], list[str]]:
    """The fields for these of our `columns`, by their titles' places; and the unused titles.

    `renamed` has what the user says that a title means, which outranks any other title.
    """
    known, candidates = set(columns), dict[int, Field]()
    for place, title in enumerate(titles):
        meaning = renamed.get(title, renamed.get(title.casefold()))
        field = None if meaning == IGNORED else recognise(meaning or title)
        if field and meaning:
            field = Field(field.column, field.unit or split_unit(title)[1], title, -1)
        if field and field.column in known:
            candidates[place] = field
    best: dict[str, int] = {}
    for place, field in sorted(candidates.items(), key=lambda item: _precedence(item[1])):
        first = candidates[best.setdefault(field.column, place)]
        if first is not field and _precedence(first) == _precedence(field):
            raise InputError(
                f"{first.title!r} and {field.title!r} both give {field.column}; "
                f"leave one out with ,columns={field.title}:{IGNORED}"
            )
    fields = {place: candidates[place] for place in sorted(best.values())}
    unused = [t for i, t in enumerate(titles) if t and i not in fields]
    return fields, [t for t in unused if IGNORED not in (renamed.get(t), renamed.get(t.casefold()))]


def _precedence(field: Field) -> tuple[int, bool]:
    return field.rank, field.title != field.column


def nearly_known(title: str, columns: Sequence[str]) -> bool:
    """Whether it looks like a slip for one of our names, or like one with an unknown unit."""
    words = [*columns, *(column.partition("_")[0] for column in columns)]
    words += ["latency"] * ("delay_ms" in columns)
    first, *rest = _words(split_unit(title)[0])
    stems = {*words} - {*NAME_COLUMNS, "one", "time"}
    has_stem = first in stems or stems & {*rest} & {"delay", "latency", "rtt"}
    is_near = has_stem or difflib.get_close_matches(title.lower()[:80], words, 1, 0.8)
    return bool(is_near) and not recognise(title)
