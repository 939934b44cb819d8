"""A sweep's report, and its main figures."""

import base64
import contextlib
import math
from collections import Counter
from pathlib import Path
from typing import Any

from qroute.drawing.charts import Chart
from qroute.report.files import FIGURES, file_stem, save_chart, save_page
from qroute.report.page import REPORT
from qroute.report.sweep_charts import MEASURED, flow_delay_chart, main_setting, metric_chart
from qroute.report.sweep_folder import StoredSweep, load_sweep
from qroute.scenarios.results.recorded import metric_name
from qroute.scenarios.sweep.overview import Table, has_many_flows, overview, recorded_names
from qroute.support.errors import InputError

_MAIN_METRICS = (
    *("compliant_pct", "on_time_pct", "loss_pct", "delay_ms", "jitter_ms", "outage_ms"),
    *("mos", "goodput_mbps", "completion_s"),
)
_TRAFFIC_METRICS = ("delivered_pct", "admitted_pct", "protected_pct")
_MOST_ROWS = 200
_MOST_RECORDED = 4  # names that get a figure, since each takes a moment to draw


def write_sweep_report(folder: Path, page: Path | None = None) -> list[Path]:
    """Write `report.html`, or `page`, and each main figure as PDF, SVG and CSV in `figures`.

    Returns the files, the page first. Raises `InputError` if the folder is damaged.
    """
    sweep = load_sweep(folder)
    page = page or folder / REPORT
    written, figures = [page], []
    for name, chart in _main_charts(sweep).items():
        pdf, svg, data = save_chart(folder, name, chart)
        written += [pdf, svg, data]
        figures.append(_figure_view(name, chart, svg.read_bytes()))
    runs = {(*(row[key] for key in sweep.settings), row["seed"]): row for row in sweep.runs}
    save_page(
        page,
        "sweep.html",
        sweep=sweep,
        figures=figures,
        tables=_tables(sweep),
        verdicts=Counter(row["verdict"] or "error" for row in runs.values()),
        planned=len(sweep.seeds) * math.prod(map(len, sweep.settings.values())),
        unmeasured=[row for row in runs.values() if row["verdict"] not in MEASURED],
        most_rows=_MOST_ROWS,
    )
    return written


def _main_charts(sweep: StoredSweep) -> dict[str, Chart]:
    """By the name of their files. Those for which the sweep has no data are left out."""
    charts, metrics = {}, {metric: metric for metric in _MAIN_METRICS}
    if has_many_flows(sweep.summary):
        metrics |= {metric: metric for metric in _TRAFFIC_METRICS}
    for number, name in enumerate(recorded_names(sweep.summary)[:_MOST_RECORDED], 1):
        metrics[f"recorded_{number}_{file_stem(name)}_mean"] = metric_name(name, "mean")
    for stem, metric in metrics.items():
        with contextlib.suppress(InputError):
            charts[stem] = metric_chart(sweep, metric)
            charts[f"{stem}_difference"] = metric_chart(sweep, metric, difference=True)
    against = main_setting(sweep)
    if against and sum(len(values) > 1 for values in sweep.settings.values()) > 1:
        sweep = sweep.where({against: sweep.settings[against][-1:]})  # or the lines are too many
    with contextlib.suppress(InputError):
        charts["delay_cdf"] = flow_delay_chart(sweep)
    return charts


def _tables(sweep: StoredSweep) -> list[Table]:
    summary = [row | {"settings": {k: row[k] for k in sweep.settings}} for row in sweep.summary]
    return overview(summary, sweep.baseline)


def _figure_view(name: str, chart: Chart, svg: bytes) -> dict[str, Any]:
    def text(value: object) -> str:
        if not isinstance(value, float):
            return str(value)
        return "–" if math.isnan(value) else f"{value:.5g}"

    return {
        "file": f"{FIGURES}/{name}",
        "chart": chart,
        "svg": base64.b64encode(svg).decode(),
        "rows": [list(map(text, row)) for row in chart.rows[:_MOST_ROWS]],
    }
