"""`qroute figure`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from qroute.cli import options, output
from qroute.support.errors import InputError, at, unknown

if TYPE_CHECKING:
    from qroute.drawing.charts import Chart

_CDF, _FAILURE = "delay-cdf", "failure"
_OVER_TIME = {
    _FAILURE: "delay_ms",
    "delay-time": "delay_ms",
    "jitter-time": "jitter_max_ms",
    "loss-time": "loss_pct",
    "goodput-time": "goodput_mbps",
}


def figure(
    folders: Annotated[
        list[Path], typer.Argument(metavar="FOLDER...", help="One sweep, or one or more runs.")
    ],
    plot: Annotated[
        str,
        typer.Option(
            help=f"{_CDF}. For a sweep also a metric, such as loss_pct. "
            f"For runs also {', '.join(_OVER_TIME)}. "
            "For both, recorded.NAME is what the controller recorded under NAME."
        ),
    ] = _CDF,
    out: Annotated[
        Path | None, typer.Option(help="A .pdf, .svg or .png file; by default PLOT.pdf.")
    ] = None,
    data: Annotated[Path | None, typer.Option(help="Save what it shows in this CSV file.")] = None,
    flow: Annotated[
        list[str] | None,
        typer.Option(help="Show this flow. '*' is all together; of a sweep, also policy:NAME."),
    ] = None,
    against: Annotated[
        str | None, typer.Option(metavar="KEY", help="Of a sweep: the setting on the x axis.")
    ] = None,
    where: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=A,B", help="Of a sweep: only these values of a setting."),
    ] = None,
    between: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="FROM TO", help="Of runs: the seconds to show."),
    ] = None,
    label: Annotated[
        list[str] | None, typer.Option(help="Of runs: each one's name in the legend.")
    ] = None,
    x_label: Annotated[str | None, typer.Option(help="The text under the x axis.")] = None,
    y_label: Annotated[str | None, typer.Option(help="The text beside the y axis.")] = None,
    json: options.Json = False,
    difference: Annotated[
        bool, typer.Option("--difference", help="Of a sweep: the differences from its baseline.")
    ] = False,
) -> None:
    """Draw a figure for a paper, from a sweep or from runs."""
    from dataclasses import replace

    from qroute.drawing.charts import draw_chart
    from qroute.model.writers import refuse_overwriting, save
    from qroute.report.files import file_stem, save_data
    from qroute.report.sweep_folder import data_files, is_sweep

    folders = [path.parent if path.is_file() else path for path in folders]
    flows = list(dict.fromkeys(flow or ()))
    if sweep := next(filter(is_sweep, folders), None):
        if len(folders) > 1:
            raise InputError(f"{sweep}: a sweep is drawn alone, not beside other folders")
        _refuse("runs", between=between, label=label)
        chart = _sweep_chart(sweep, plot, flows, against, where or [], difference)
    else:
        _refuse("a sweep", against=against, where=where, difference=difference)
        chart = _run_chart(folders, plot, flows, between, label)
    chart = replace(chart, x_label=x_label or chart.x_label, y_label=y_label or chart.y_label)
    out = out or Path(f"{file_stem(plot)}.pdf")
    if data:
        if data.resolve() == out.resolve():
            raise InputError(f"{data}: the figure and its data need a file each")
        refuse_overwriting(data, *data_files(folders))
        if data.suffix.lower() != ".csv":
            raise unknown("file type", data.suffix, [".csv"]).at(data)
    with at(out):
        [picture] = draw_chart(chart, out.suffix)
    save(out, picture)
    if data:
        save_data(data, chart)
    shown = {"figure": str(out), "data": str(data) if data else None, "caption": chart.caption}
    wrote = f"Wrote {out} and {data}" if data else f"Wrote {out}"
    output.print_either(json, shown, chart.caption, wrote)


def _refuse(purpose: str, **given: object) -> None:
    for name, value in given.items():
        if value:
            raise InputError(f"--{name} is only for {purpose}")


def _sweep_chart(
    folder: Path,
    plot: str,
    flows: list[str],
    against: str | None,
    where: list[str],
    difference: bool,
) -> "Chart":
    from qroute.report.sweep_charts import flow_delay_chart, metric_chart
    from qroute.report.sweep_folder import load_sweep

    if plot in _OVER_TIME:
        raise InputError(f"{folder}: a sweep keeps nothing over time; {plot} needs a run's folder")
    if len(flows) > 1:
        raise InputError("a sweep's figure shows one --flow, or '*' for all together")
    sweep = load_sweep(folder)
    chosen: dict[str, list[str]] = {}
    for condition in where:
        key, equals, text = condition.partition("=")
        if not equals:
            raise InputError(f"--where {condition}: write it as KEY=A,B")
        one_value = text in sweep.settings.get(key, ())  # which may itself hold commas
        chosen.setdefault(key, []).extend([text] if one_value else map(str.strip, text.split(",")))
    with at("--where"):
        sweep = sweep.where(chosen)
    flow = flows[0] if flows else None
    with at(folder):
        if plot != _CDF:
            return metric_chart(sweep, plot, against, flow, difference)
        _refuse("a metric, which --plot names", against=against, difference=difference)
        return flow_delay_chart(sweep, flow)


def _run_chart(
    folders: list[Path],
    plot: str,
    flows: list[str],
    between_s: tuple[float, float] | None,
    labels: list[str] | None,
) -> "Chart":
    from qroute.report.run_charts import packet_delay_chart, read_run, recorded_chart, time_chart
    from qroute.scenarios.results.recorded import PREFIX

    if not labels:
        names = [folder.resolve().name for folder in folders]
        labels = names if len(set(names)) == len(names) else list(map(str, folders))
    if len(labels) != len(folders):
        raise InputError(f"give one --label for each run: {len(folders)}, not {len(labels)}")
    runs = list(map(read_run, folders, labels))
    if plot == _CDF:
        _refuse("a plot over time", between=between_s)
        return packet_delay_chart(runs, flows)
    if between_s and not between_s[0] < between_s[1]:
        raise InputError("--between: the first time must be before the second")
    if plot in _OVER_TIME:
        return time_chart(runs, _OVER_TIME[plot], flows, between_s, around_failure=plot == _FAILURE)
    recorded = {PREFIX + name: name for run in runs for name in run.recorded}
    name = recorded.get(plot, recorded.get(PREFIX + plot))
    if name is None:
        raise unknown("plot of a run", plot, [_CDF, *_OVER_TIME, *recorded])
    _refuse("a plot of flows", flow=flows)
    return recorded_chart(runs, name, between_s)
