"""Fingerprints and heatmaps, as in the survey's figures 9 and 10."""

import math
from typing import Any

import numpy as np

from qroute.scenarios.studies.study import NewFigure, Row, groups

BOX = ("whislo", "q1", "med", "q3", "whishi")  # percentiles 0.5, 25, 50, 75 and 99.5
_MEASURES = {
    "time_ratio": ("time / LDP's", "#b2182b"),
    "inefficiency_pct": ("% above optimum", "#b8860b"),
}


def draw(rows: list[Row], new_figure: NewFigure) -> None:
    """Fingerprints of one graph, and heatmaps if there are several."""
    graphs = groups(rows, "topology", "m", "n")
    shown = ("GR", 10, 10) if ("GR", 10, 10) in graphs else next(iter(graphs))
    _fingerprints(graphs[shown], new_figure)
    for measure in _MEASURES if len(graphs) > 1 else ():
        _heatmaps([row for row in rows if row["level"] == "all"], measure, new_figure)


def _panels(new_figure: NewFigure, suffix: str, names: list[str], height: float) -> Any:
    columns = min(len(names), 4)
    lines = math.ceil(len(names) / columns)
    figure = new_figure(suffix, (4.4 * columns, height * lines + 0.4))
    figure.set_layout_engine("none")  # it takes many seconds for so many panels
    spacing = {"wspace": 0.42, "hspace": 0.55, "left": 0.2 / columns, "right": 1 - 0.2 / columns}
    margins = {"top": 1 - 0.25 / lines, "bottom": 0.2 / lines}
    panels = figure.subplots(lines, columns, squeeze=False, gridspec_kw=spacing | margins).ravel()
    for axes, name in zip(panels, names, strict=False):
        axes.set_title(name, parse_math=False)
    for axes in panels[len(names) :]:
        axes.remove()
    return figure, panels


def _fingerprints(rows: list[Row], new_figure: NewFigure) -> None:
    by_algorithm, first = groups(rows, "algorithm"), rows[0]
    figure, panels = _panels(new_figure, "fingerprints", list(by_algorithm), 2.6)
    scale = " {m} × {n}".format(**first) * bool(first["m"])
    figure.suptitle(
        f"{first['topology']}{scale}, from loose (1) to infeasible (7)", parse_math=False
    )
    top_pct = max(row["inefficiency_pct_whishi"] or 0 for row in rows) * 1.05 or 1
    for left, own in zip(panels, by_algorithm.values(), strict=False):
        right = left.twinx()
        for axes, shift, (measure, (label, colour)) in zip(
            (left, right), (-0.2, 0.2), _MEASURES.items(), strict=True
        ):
            known = [row for row in own[1:] if row[measure] is not None]
            places = [row["level"] + shift for row in known]
            low, q1, median, q3, high = ([r[f"{measure}_{key}"] for r in known] for key in BOX)
            axes.vlines(places, low, high, colour, linewidth=1)
            axes.vlines(places, q1, q3, colour, linewidth=7, alpha=0.6)
            axes.plot(places, median, "_", color="black", markersize=8)
            axes.set_ylabel(label, color=colour)
        left.set(xticks=range(1, 8), xlim=(0.4, 7.6), ylim=(0, None))
        right.set_ylim(0, top_pct)
        if own[0]["gave_up"]:
            left.text(0.5, 0.85, "reached the work limit", ha="center", transform=left.transAxes)


def _heatmaps(rows: list[Row], measure: str, new_figure: NewFigure) -> None:
    by_algorithm, topologies = groups(rows, "algorithm"), list(groups(rows, "topology"))
    scales = sorted({row["m"] for row in rows})
    figure, panels = _panels(new_figure, measure.partition("_")[0], list(by_algorithm), 1.7)
    figure.suptitle(
        f"{_MEASURES[measure][0]}; m rightwards and n upwards, from {scales[0]} to {scales[-1]}; "
        "blank where the work limit was reached"
    )
    step = len(scales) + 1
    for axes, own in zip(panels, by_algorithm.values(), strict=False):
        cells = np.full((len(scales), step * len(topologies) - 1), np.nan)
        for row in (row for row in own if not row["gave_up"]):
            column = step * topologies.index(row["topology"]) + scales.index(row["m"])
            cells[scales.index(row["n"]), column] = row[measure]
        top = np.nanmax(cells, initial=0) or 1
        image = axes.imshow(cells, "YlOrRd", origin="lower", aspect="auto", vmin=0, vmax=top)
        axes.set_xticks(step * np.arange(len(topologies)) + step / 2 - 1, topologies)
        axes.set_yticks([])
        figure.colorbar(image, ax=axes)
