"""A study's figures, drawn as a sweep's are."""

import math
from pathlib import Path

from qroute.drawing.charts import Chart, Series, draw_figure
from qroute.model.writers import make_folder, save
from qroute.report.files import FIGURES, save_chart
from qroute.report.four_d_charts import four_d_figures
from qroute.scenarios.studies.catalogue import STUDIES
from qroute.scenarios.studies.means import Row, groups, means
from qroute.scenarios.studies.study import Plot

_PANELS_DPI = 100  # for a picture as large as a poster


def write_study_figures(name: str, rows: list[Row], out: Path) -> tuple[list[Path], dict[str, str]]:
    """Write each as PDF and SVG in `figures`, with its numbers as CSV, and the first as PNG too.

    Returns the files, and the captions by the figures' names. A plot of a metric that no row has
    is left out.
    """
    written, captions = list[Path](), {}
    for plot in STUDIES[name].plots(rows):
        if measured := [row for row in plot.rows if row[plot.metric.column] is not None]:
            stem, chart = f"{name}-{plot.name}", _chart(plot._replace(rows=measured))
            previews = [] if written else [out / f"{name}.png"]
            written += save_chart(out, stem, chart, *previews)
            captions[stem] = chart.caption
    for kind, make in four_d_figures(rows).items() if name == "4d" else ():
        make_folder(folder := out / FIGURES)
        paths = [out / f"4d-{kind}.png", folder / f"4d-{kind}.pdf", folder / f"4d-{kind}.svg"]
        pictures = draw_figure(make, [path.suffix for path in paths], _PANELS_DPI)
        for path, picture in zip(paths, pictures, strict=True):
            save(path, picture)
        written += paths
    return written, captions


def _chart(plot: Plot) -> Chart:
    points = means(plot.rows, (plot.by, plot.against), [plot.metric])
    values = list(groups(points, plot.against))
    is_side_by_side = plot.is_side_by_side or isinstance(values[0], str)
    series = []
    for name, own in groups(points, plot.by).items():
        x = [values.index(p[plot.against]) if is_side_by_side else p[plot.against] for p in own]
        figures = ([math.nan if p[c] is None else p[c] for p in own] for c in plot.metric.columns)
        series.append(Series(name, x, *figures))
    return Chart(
        "intervals",
        x_label=plot.against.replace("_", " ").capitalize(),
        y_label=plot.metric.label,
        series=series,
        caption=f"{plot.metric.label}: {_method(points)} {plot.note}".rstrip(),
        columns=list(points[0]),
        rows=[list(point.values()) for point in points],
        categories=list(map(str, values)) if is_side_by_side else (),
        is_logarithmic=plot.is_logarithmic,
    )


def _method(points: list[Row]) -> str:
    least, most = (end(point["seeds"] for point in points) for end in (min, max))
    if most == 1:
        return "one instance, so there are no intervals."
    seeds = f"{least} to {most}" if least < most else most
    return f"the mean over {seeds} seeds, with its 95% confidence interval if they differ."
