"""Charts of runs: the distribution of packets' delays, and figures over time."""

import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from numpy.typing import NDArray

from qroute.drawing.charts import COLOURS, Chart, Series, cdf
from qroute.report.labels import flow_words, metric_label
from qroute.scenarios.results.recorded import PREFIX, thinned
from qroute.scenarios.results.run_folder import load_run, reading
from qroute.scenarios.sweep.samples import ALL_FLOWS, summary_name
from qroute.support.errors import InputError, unknown
from qroute.support.progress import log

PERCENTILES = "delay_percentiles_ms"
_OVER_TIME = ("delay_ms", "jitter_max_ms", "loss_pct", "goodput_mbps")
_BEFORE_S, _AFTER_S = 1.0, 2.0  # what a chart shows around a failure
_LEAST_STEPS_A_SECOND = 5  # with fewer, it shows longer
_MOST_MARKS = 8
_Links = set[frozenset[str]]


class _Flow(NamedTuple):
    name: str
    tcp: bool
    received: int
    links: _Links  # of all its paths
    rerouted: bool
    step_s: float
    start_s: float
    values: dict[str, list[float]]  # over time, and the percentiles; NaN for none


class _Event(NamedTuple):
    at_s: float
    action: str
    links: _Links


class Run(NamedTuple):
    """What the charts need of a run folder."""

    folder: Path
    label: str
    flows: dict[str, _Flow]
    events: list[_Event]
    recorded: dict[str, NDArray]  # by name, a row for each time and value


def read_run(folder: Path, label: str) -> Run:
    """Raises `InputError` if the folder is damaged."""
    stored = load_run(folder)
    with reading(folder):
        flows = {}
        for flow, timeline in zip(stored.result["flows"], stored.timeline["flows"], strict=True):
            values = {
                key: [math.nan if value is None else float(value) for value in timeline[key]]
                for key in (*_OVER_TIME, PERCENTILES)
                if key in timeline
            }
            paths = flow["paths"] or []
            name = summary_name(flow["name"])  # so that a flow named * is not taken for all
            flows[name] = _Flow(
                name=name,
                tcp=flow.get("protocol") == "tcp",
                received=int(flow["received"] or 0),
                links={frozenset(hop) for path in paths for hop in itertools.pairwise(path)},
                rerouted=len(paths) > 1,
                step_s=float(timeline["step_s"]),
                start_s=float(timeline["start_s"]),
                values=values,
            )
        events = [
            _Event(float(event["at_s"]), str(event["action"]), set(map(frozenset, event["links"])))
            for event in stored.scenario["events"]
            if event["action"] != "replay"
        ]
        if why := stored.result["interrupted"] or stored.result["untimely"]:
            log.warning("%s: this run's figures may mislead: %s", folder, why)
        return Run(folder, label, flows, events, stored.recorded())


def packet_delay_chart(runs: Sequence[Run], names: Sequence[str] = ()) -> Chart:
    """The CDF of the delays of the packets that arrived, to within 1% of them.

    The name `*` is all flows together. That is the default, unless there is one run of few flows.
    """
    if not names:
        few = len(runs) == 1 and len(runs[0].flows) <= len(COLOURS)
        delivered = [name for name, flow in runs[0].flows.items() if flow.received and not flow.tcp]
        names = delivered if few and delivered else [ALL_FLOWS]
    series, rows = [], []
    for run, name in itertools.product(runs, names):
        if name == ALL_FLOWS:
            flows = [flow for flow in run.flows.values() if not flow.tcp]
        else:
            flows = [_flow(run, name)]
        samples: list[float] = []
        weights: list[float] = []
        for flow in flows:
            percentiles = _values(run, flow, PERCENTILES)
            samples += percentiles
            # Each stands for the hundredth of the packets that ends with it.
            weights += [flow.received if percent else 0 for percent in range(len(percentiles))]
        if not any(weights):
            raise InputError(f"{run.folder}: no packet of {flow_words(name)} has a delay")
        delays_ms, shares = cdf(samples, weights)
        series.append(Series(_series_name(runs, run, names, name), delays_ms, shares))
        rows += [[run.label, name, *step] for step in zip(delays_ms, shares, strict=True)]
    return Chart(
        "cdf",
        x_label="Delay of a packet (ms)",
        y_label="Share of delivered packets",
        series=series,
        caption="The distribution of the delays of the packets that arrived, for "
        f"{', '.join(map(flow_words, names))}.",
        columns=["run", "flow", "delay_ms", "share_of_packets"],
        rows=rows,
    )


def time_chart(
    runs: Sequence[Run],
    metric: str,
    names: Sequence[str] = (),
    between_s: tuple[float, float] | None = None,
    around_failure: bool = False,
) -> Chart:
    """A series of the timeline, for the whole run, `between_s`, or around the first failure.

    Without `names` it shows a few flows of one run, or one flow of several, the rerouted first.
    """
    names = names or _main_flows(runs, metric)
    shown = [(run, _flow(run, name)) for run, name in itertools.product(runs, names)]
    events = _events(shown)
    if around_failure and not between_s:
        between_s = _around_failure(events, max(flow.step_s for _, flow in shown))
    first_s, last_s = between_s or (-math.inf, math.inf)
    series, rows = [], []
    for run, flow in shown:
        values = _values(run, flow, metric)
        middles_s = [round(flow.start_s + (i + 0.5) * flow.step_s, 9) for i in range(len(values))]
        steps = [i for i, middle_s in enumerate(middles_s) if first_s <= middle_s <= last_s]
        name = _series_name(runs, run, names, flow.name)
        series.append(Series(name, [middles_s[i] for i in steps], [values[i] for i in steps]))
        rows += [[run.label, flow.name, middles_s[i], values[i]] for i in steps]
    if all(math.isnan(value) for line in series for value in line.y):
        when = f" between {first_s:g} s and {last_s:g} s" if between_s else ""
        raise InputError(f"nothing was measured of {', '.join(map(flow_words, names))}{when}")
    return Chart(
        "time",
        x_label="Time (s)" if metric == "goodput_mbps" else "Time of sending (s)",
        y_label=metric_label(metric),
        series=series,
        caption=f"{metric_label(metric)} over time, for {', '.join(map(flow_words, names))}.",
        columns=["run", "flow", "time_s", metric],
        rows=rows,
        marks=_marks(events, first_s, last_s),
    )


def recorded_chart(
    runs: Sequence[Run], name: str, between_s: tuple[float, float] | None = None
) -> Chart:
    """What the controller recorded under a name, for those of the runs in which it did.

    Its rows have every point, and its lines only as many as can be seen.
    """
    first_s, last_s = between_s or (-math.inf, math.inf)
    series, rows, events = [], [], []
    for run in runs:
        if name not in run.recorded:
            log.warning("%s: this run recorded no %r, so it has no line", run.folder, name)
            continue
        times_s = run.recorded[name][:, 0]
        points = run.recorded[name][(first_s <= times_s) & (times_s <= last_s)]
        series.append(Series(run.label if len(runs) > 1 else "", *thinned(points).T.tolist()))
        rows += [[run.label, *point] for point in points.tolist()]
        events += _few_events(run)
    if not rows:
        raise InputError(f"no {name!r} was recorded between {first_s:g} s and {last_s:g} s")
    return Chart(
        "time",
        x_label="Time (s)",
        y_label=name,
        series=series,
        caption=f"{name} over time, as the controller recorded it.",
        columns=["run", "time_s", PREFIX + name],
        rows=rows,
        marks=_marks(events, first_s, last_s),
    )


def _marks(events: list[_Event], first_s: float, last_s: float) -> list[tuple[float, str]]:
    shown = (event for event in events if first_s <= event.at_s <= last_s)
    return sorted({(event.at_s, event.action.replace("_", " ")) for event in shown})


def _flow(run: Run, name: str) -> _Flow:
    if name not in run.flows:
        raise unknown("flow", name, run.flows).at(run.folder)
    return run.flows[name]


def _values(run: Run, flow: _Flow, key: str) -> list[float]:
    if flow.tcp and key != "goodput_mbps":
        raise InputError(f"{run.folder}: flow {flow.name!r} is TCP, and has only goodput")
    if key == "goodput_mbps" and not flow.tcp:
        raise InputError(f"{run.folder}: flow {flow.name!r} is not TCP, so it has no goodput")
    if key not in flow.values:
        raise InputError(
            f"{run.folder}: an older qroute made this run, and its timeline.json has no {key}; "
            "run the scenario again"
        )
    return flow.values[key]


def _main_flows(runs: Sequence[Run], metric: str) -> list[str]:
    tcp = metric == "goodput_mbps"
    flows = [
        flow
        for flow in runs[0].flows.values()
        if flow.tcp == tcp and all(flow.name in run.flows for run in runs)
    ]
    if not flows:
        shared = " in common" if len(runs) > 1 else ""
        folders = ", ".join(str(run.folder) for run in runs)
        raise InputError(f"{folders}: there is no {'TCP' if tcp else 'UDP'} flow{shared}")
    flows.sort(key=lambda flow: not any(run.flows[flow.name].rerouted for run in runs))
    return [flow.name for flow in flows[: len(COLOURS) if len(runs) == 1 else 1]]


def _events(shown: list[tuple[Run, _Flow]]) -> list[_Event]:
    """Those on the flows' own links. If there is none, those of a run that has few."""
    own, others = [], []
    for run, flow in shown:
        own += [event for event in run.events if event.links & flow.links]
        others += _few_events(run)
    return own or others


def _few_events(run: Run) -> list[_Event]:
    """None of a run that has so many that they would bury a chart."""
    return run.events if len(run.events) <= _MOST_MARKS else []


def _around_failure(events: list[_Event], step_s: float) -> tuple[float, float]:
    failures_s = [e.at_s for e in events if e.action.startswith(("fail_", "blackhole_"))]
    if not failures_s:
        raise InputError("nothing failed on the paths of these flows; delay-time shows a whole run")
    stretch = max(_LEAST_STEPS_A_SECOND * step_s, 1)
    return min(failures_s) - stretch * _BEFORE_S, min(failures_s) + stretch * _AFTER_S


def _series_name(runs: Sequence[Run], run: Run, names: Sequence[str], name: str) -> str:
    flow = "all flows" if name == ALL_FLOWS else name
    if len(runs) == 1:
        return flow
    return run.label if len(names) == 1 else f"{run.label}, {flow}"
