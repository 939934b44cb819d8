"""RIPE Atlas's ping results, as a table with a row for each measurement.

A probe with a public address is named by it, so that in a mesh of anchors the one that pings is
the one that is pinged. A probe behind NAT is named by its id, as `probe6012`.
"""

import csv
import io
import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from qroute.model import units
from qroute.model.formats.link_table import read_link_table
from qroute.model.parsing.lines import numbered_lines
from qroute.model.parsing.topology import Builder
from qroute.model.parsing.trees import expect, parse_json
from qroute.support.errors import InputError, at


class Ping(NamedTuple):
    """One result."""

    time_s: float
    probe: str
    address: str | None  # the probe's own, unless it is behind NAT
    target: str
    rtt_ms: float | None  # None if nothing came back
    loss_pct: float


def is_atlas(text: str) -> bool:
    """Whether this is a JSON array of results, or one result a line."""
    head = text[:100_000]
    return all(re.search(rf'"{key}"\s*:', head) for key in ("prb_id", "msm_id", "timestamp"))


def read_atlas(text: str, builder: Builder) -> None:
    """Each pair's earliest answer is its link."""
    read_link_table(as_table(text, builder), builder)


def as_table(text: str, builder: Builder) -> str:
    """The CSV of `timestamp,src,dst,rtt_ms,loss_pct`."""
    pings = sorted(_pings(text, builder), key=lambda ping: ping.time_s)
    names: dict[str, str] = {}
    for ping in pings:
        names.setdefault(ping.probe, ping.address or f"probe{ping.probe}")
    owners = {ping.address: names[ping.probe] for ping in pings if ping.address}
    ends = [(names[ping.probe], owners.get(ping.target, ping.target)) for ping in pings]
    answered = {pair for pair, ping in zip(ends, pings, strict=True) if ping.rtt_ms is not None}
    rows: dict[tuple[float, str, str], Ping] = {}
    for (src, dst), ping in zip(ends, pings, strict=True):
        if src == dst:
            builder.note("results of a probe that pinged itself, left out")
        elif (src, dst) not in answered and (dst, src) not in answered:
            builder.note("results for a target that never answered that probe, left out")
        elif rows.setdefault((ping.time_s, src, dst), ping) is not ping:
            builder.note("results that repeat a probe, a target and a second, left out")
    if not rows:
        raise InputError("no ping in these RIPE Atlas results was answered")
    builder.note("results whose mean round trip and loss are used, and nothing else", len(rows))
    file = io.StringIO()
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(("timestamp", "src", "dst", "rtt_ms", "loss_pct"))
    writer.writerows((*key, ping.rtt_ms, ping.loss_pct) for key, ping in rows.items())
    return file.getvalue()


def _results(text: str) -> Iterator[tuple[str, Any]]:
    if not re.search(r"\}[ \t]*\n\s*\{", text):
        whole = parse_json(text)
        for number, result in enumerate(whole if isinstance(whole, list) else [whole], 1):
            yield f"result {number}", result
        return
    for place, line in numbered_lines(text):
        try:
            result = parse_json(line)
        except InputError as error:
            raise InputError(str(error).removeprefix("line 1: ")).at(place) from None
        yield place, result


def _pings(text: str, builder: Builder) -> Iterator[Ping]:
    for place, result in _results(text):
        with at(place):
            ping = _ping(expect(result, dict))
        if ping:
            yield ping
        else:
            builder.note("results in which the probe sent nothing, left out")


def _ping(result: dict[str, Any]) -> Ping | None:
    if (kind := result.get("type", "ping")) != "ping":
        raise InputError(f"this is a RIPE Atlas {str(kind)[:40]} result; only ping's are read")
    sent, received = _amount(result, "sent"), _amount(result, "rcvd")
    target = result.get("dst_addr") or result.get("addr")  # the second in the earliest firmware
    if not sent or not target:
        return None
    address = result.get("from")
    is_public = bool(address) and address == result.get("src_addr", result.get("srcaddr"))
    return Ping(
        _amount(result, "timestamp"),
        f"{_amount(result, 'prb_id'):.0f}",
        expect(address, str, "from") if is_public else None,
        expect(target, str, "dst_addr"),
        _amount(result, "avg") if received else None,
        round(100 * max(1 - received / sent, 0), 6),
    )


def _amount(result: dict[str, Any], key: str) -> float:
    with at(key):
        if result.get(key) is None:
            raise InputError("it is missing")
        if not 0 <= (value := units.number(result[key])) < math.inf:
            raise InputError(f"{value:g} must be a number, zero or more")
    return value
