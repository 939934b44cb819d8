"""A run's result, for the terminal."""

import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path

from qroute.cli import output
from qroute.cli.output import number
from qroute.scenarios.results.recorded import STATISTICS, points_of, statistics
from qroute.scenarios.runner import RunResult
from qroute.testbed import timekeeping
from qroute.traffic.classes import FEW_FLOWS
from qroute.traffic.verdict import FlowResult

_HEADER = (
    *("flow", "policy", "sent", "received", "delay ms", "jitter ms", "loss %", "outage ms"),
    *("on time %", "violated s", "score", "kept policy"),
)
_TCP_HEADER = (
    *("TCP flow", "policy", "bytes", "goodput Mbit/s", "retransmissions", "completion s"),
    "congestion control",
)
_CLASS_HEADER = (
    *("class", "flows", "offered Mbit/s", "delivered Mbit/s", "delivered %"),
    *("admitted", "protected", "kept policy"),
)
_MOST_ROWS = 200  # of more flows, only the classes are shown
_MOST = 10  # flows with remarks, rejected demands, and recorded figures
_NOTICEABLE_PCT, _BUSY_PCT = 1, 80


def print_result(result: RunResult, folder: Path, plugins: Sequence[str] = ()) -> None:
    """A row for each flow, what the rows do not show, and the verdict. The run had `plugins`."""
    udp = [flow for flow in result.flows if flow.protocol == "udp"]
    tcp = [flow for flow in result.flows if flow.protocol == "tcp"]
    if udp or not tcp:
        if len(udp) > _MOST_ROWS:
            output.say(f"{folder / 'flows.csv'} has a row for each of the {len(udp):,} flows.")
        else:
            _print_flows(udp, result)
        _print_remarks(udp)
    if any(flow.drops for flow in udp):
        _print_how_to_trace(result, folder, plugins)
    if udp and tcp:
        output.say()
    if tcp:
        _print_transfers(tcp)
    _print_recorded(result)
    if busy := [link for link in result.links if link.peak_pct >= _BUSY_PCT]:
        busy.sort(key=lambda link: -link.peak_pct)
        listed = [f"{link.src}>{link.dst} {link.peak_pct:.0f}%" for link in busy]
        output.say(f"\nBusiest links: {', '.join(listed[:_MOST])}{', …' * (len(listed) > _MOST)}")
    failures = result.failures[:_MOST] if len(udp) > _MOST_ROWS else result.failures
    for failure in failures:
        output.say(f"\n{failure}")
    if more := len(result.failures) - len(failures):
        output.say(f"\nThe report has {more:,} more failures.")
    if len(udp) > FEW_FLOWS:
        _print_classes(result)
    if result.rejected:
        listed = [f"{name} ({reason})" for name, reason in result.rejected.items()]
        output.say(f"\nNot admitted: {', '.join(listed[:_MOST])}{', …' * (len(listed) > _MOST)}")
    if result.overloaded:
        output.say(f"\n{timekeeping.overload(result.overloaded)}")
    elif result.lag_pct >= _NOTICEABLE_PCT:
        output.say(
            f"\nThis machine was busy, so the run clock stood still for {result.lag_pct:.0f}% of "
            f"the time, and up to {result.lag_ms:.0f} ms at once. "
            + ("TCP took that for delay." if tcp else "That is in no figure.")
        )
    if result.verdict == "unchecked":
        output.say("\nNothing was checked. Add `expect` to the scenario, or give flows a policy")
        output.say("and run with --strict.")
    slowed = f", {result.slow:g} times slower" * (result.slow != 1 and result.backend != "sim")
    report = folder / "report.html"
    output.say(
        f"\n{result.verdict.upper()} on backend {result.backend}{slowed}. The report is {report}"
    )


def _print_flows(flows: Sequence[FlowResult], result: RunResult) -> None:
    header, rows = [*_HEADER], [[*_row(flow, result)] for flow in flows]
    if any(flow.mos is not None for flow in flows):
        header.insert(-1, "MOS")
        for row, flow in zip(rows, flows, strict=True):
            row.insert(-1, "-" if flow.mos is None else number(flow.mos, 2))
    has_bandwidths = any(link.peak_pct for link in result.links)
    if has_bandwidths and any(flow.protected is False for flow in flows):
        header.insert(-1, "protected")
        for row, flow in zip(rows, flows, strict=True):
            row.insert(-1, {True: "yes", False: "no", None: "-"}[flow.protected])
    output.print_table(header, rows, range(2, len(header) - 1))


def _print_classes(result: RunResult) -> None:
    rows = []
    for each in result.classes:
        traffic = map(number, (each.offered_mbps, each.delivered_mbps, each.delivered_pct))
        kept = "unknown" if result.untimely and each.compliant is not None else each.compliant
        counts = (
            "-" if count is None else count for count in (each.admitted, each.protected, kept)
        )
        rows.append((each.policy, each.flows, *traffic, *counts))
    output.say()
    output.print_table(_CLASS_HEADER, rows, range(1, len(_CLASS_HEADER)))


def _print_transfers(flows: Sequence[FlowResult]) -> None:
    rows = [
        (
            *(flow.name, flow.policy.name, flow.received_bytes, number(flow.goodput_mbps)),
            *(number(flow.retransmissions, 0), number(flow.completion_s, 3)),
            flow.congestion_control or "-",
        )
        for flow in flows
    ]
    output.print_table(_TCP_HEADER, rows, range(2, 6))
    for flow in [flow for flow in flows if not (flow.compliant and flow.admitted)][:_MOST]:
        remarks = flow.violations + ["it was not admitted"] * (not flow.admitted)
        output.say(f"{flow.name}: {'; '.join(remarks)}")


def _print_recorded(result: RunResult) -> None:
    names = [name for name, pairs in result.recorded.items() if len(pairs)]
    if not names:
        return
    rows = []
    for name in names[:_MOST]:
        points = points_of(result.recorded[name])
        rows.append((name, len(points), *(f"{value:.6g}" for value in statistics(points).values())))
    header = ("recorded", "values", *STATISTICS)
    output.say()
    output.print_table(header, rows, range(1, len(header)))
    if len(names) > _MOST:
        output.say(f"result.json has {len(names) - _MOST:,} more recorded figures.")


def _row(flow: FlowResult, result: RunResult) -> tuple[object, ...]:
    kept = "yes" if flow.compliant else "NO"
    if result.untimely or (flow.compliant and flow.loss_pct > flow.policy.loss_pct):
        kept = "unknown"
    by_policy = number(flow.on_time_pct, 1), flow.violated_s, number(flow.score), kept
    return (
        *(flow.name, flow.policy.name, flow.sent, flow.received),
        *map(number, (flow.delay_ms, flow.jitter_ms, flow.loss_pct)),
        number(flow.outage_ms, 0),
        *(by_policy if flow.policy.id else "----"),
    )


def _print_remarks(flows: Sequence[FlowResult]) -> None:
    """Flows that broke their policy come first. Of very many, the short ones are only counted."""
    are_many = len(flows) > _MOST_ROWS
    remarkable = [
        f
        for f in flows
        if f.drops or _stepped(f) or not (f.compliant and f.admitted and (f.conclusive or are_many))
    ]
    if remarkable:
        output.say()
    for flow in sorted(remarkable, key=lambda flow: flow.compliant)[:_MOST]:
        for remark in _remarks(flow):
            output.say(f"{flow.name}: {remark}")
    if len(remarkable) > _MOST:
        output.say(f"The report has the same for {len(remarkable) - _MOST:,} more flows.")
    if are_many and (short := sum(not flow.conclusive for flow in flows)):
        output.say(f"{short:,} flows sent too few packets to tell whether their loss is in bounds.")


def _print_how_to_trace(result: RunResult, folder: Path, plugins: Sequence[str]) -> None:
    if result.backend != "sim":
        output.say("`qroute trace` shows why a packet was lost, in a run with --backend sim.")
        return
    options = [word for plugin in plugins for word in ("--plugin", plugin)]
    command = shlex.join(["qroute", "trace", str(folder), *options])
    output.say(f"To see why the first lost packet was lost: {command}")


def _stepped(flow: FlowResult) -> bool:
    """Whether the table's jitter is over the bound only because the path changed."""
    return (flow.jitter_ms or 0) > flow.policy.jitter_ms >= (flow.path_jitter_ms or 0)


def _remarks(flow: FlowResult) -> Iterator[str]:
    if not flow.admitted:
        yield "was not admitted: no path within its policy had room for it"
    if flow.policy.id and not flow.compliant:
        yield f"broke its policy: {'; '.join(flow.violations)}"
    if flow.drops:
        yield f"lost {flow.losses}"
    if _stepped(flow):
        yield (
            f"a change of path moved its delay by {number(flow.delay_step_ms)} ms; "
            f"jitter within a path, which the policy bounds, was {number(flow.path_jitter_ms)} ms"
        )
    if not flow.conclusive:
        yield flow.doubt
