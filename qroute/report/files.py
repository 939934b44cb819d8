"""Writes a page from its template, and a chart's data."""

import math
import re
from pathlib import Path
from typing import Any

from qroute.drawing.charts import Chart, draw_chart
from qroute.model.parsing.table import guard
from qroute.model.writers import csv_text, make_folder, save

FIGURES = "figures"  # a folder within that of a sweep or a study


def file_stem(name: str) -> str:
    """For a file that is named after a user's text. It cannot lead into another folder."""
    return re.sub(r"[^A-Za-z0-9_.-]+", "_", name).lstrip(".")[:60] or "_"


def save_page(path: Path, template: str, **content: Any) -> None:
    """Fill a template of this folder. All text in `content` is escaped."""
    import jinja2

    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(loader=loader, autoescape=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    save(path, environment.get_template(template).render(content))


def save_chart(out: Path, stem: str, chart: Chart, *previews: Path) -> list[Path]:
    """Write any `previews`, and then PDF, SVG and CSV in `figures`. Returns the files in order."""
    make_folder(out / FIGURES)
    pdf, svg, data = (out / FIGURES / f"{stem}.{kind}" for kind in ("pdf", "svg", "csv"))
    paths = [*previews, pdf, svg]
    for path, picture in zip(paths, draw_chart(chart, *(p.suffix for p in paths)), strict=True):
        save(path, picture)
    save_data(data, chart)
    return [*paths, data]


def save_data(path: Path, chart: Chart) -> None:
    """Write what a chart shows as CSV, with an empty cell where there is no number."""

    def cell(value: object) -> object:
        return None if isinstance(value, float) and math.isnan(value) else value

    save(path, csv_text(map(guard, chart.columns), (map(cell, row) for row in chart.rows)))
