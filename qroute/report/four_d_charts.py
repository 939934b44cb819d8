"""Fingerprints and heatmaps, as in the survey's figures 9 and 10."""

import math
import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from qroute.scenarios.studies.four_d import BOX, INEFFICIENCY, TIME_RATIO
from qroute.scenarios.studies.means import Row, groups

_MEASURES = {
    TIME_RATIO.column: (TIME_RATIO.label, "#b2182b"),
    INEFFICIENCY.column: (INEFFICIENCY.label, "#b8860b"),
}


def four_d_figures(rows: list[Row]) -> dict[str, Callable[[], Any]]:
    """By name, what makes each: fingerprints of one graph, and heatmaps if there are several."""
    first_seed = groups(rows, "seed")[rows[0]["seed"]]
    graphs = groups(first_seed, "topology", "m", "n")
    shown = ("GR", 10, 10) if ("GR", 10, 10) in graphs else next(iter(graphs))
    figures: dict[str, Callable[[], Any]] = {"fingerprints": partial(_fingerprints, graphs[shown])}
    whole = [row for row in rows if row["level"] == "all"]
    for measure in _MEASURES if len(graphs) > 1 else ():
        figures[measure.partition("_")[0]] = partial(_heatmaps, whole, measure)
    return figures


def _panels(names: list[str], height: float) -> Any:
    """They are placed by hand, since Matplotlib takes many seconds to lay so many out."""
    from matplotlib.figure import Figure

    columns = min(len(names), 4)
    lines = math.ceil(len(names) / columns)
    figure = Figure(figsize=(4.4 * columns, height * lines + 0.4))
    spacing = {"wspace": 0.42, "hspace": 0.55, "left": 0.2 / columns, "right": 1 - 0.2 / columns}
    margins = {"top": 1 - 0.25 / lines, "bottom": 0.2 / lines}
    panels = figure.subplots(lines, columns, squeeze=False, gridspec_kw=spacing | margins).ravel()
    for axes, name in zip(panels, names, strict=False):
        axes.set_title(name)
        axes.grid(False)
    for axes in panels[len(names) :]:
        axes.remove()
    return figure, panels


def _fingerprints(rows: list[Row]) -> Any:
    by_algorithm, first = groups(rows, "algorithm"), rows[0]
    figure, panels = _panels(list(by_algorithm), 2.6)
    scale = " {m} × {n}".format(**first) * bool(first["m"])
    figure.suptitle(
        f"{first['topology']}{scale}, seed {first['seed']}, from loose (1) to infeasible (7)"
    )
    top_pct = max(row["inefficiency_pct_whishi"] or 0 for row in rows) * 1.05 or 1
    for left, own in zip(panels, by_algorithm.values(), strict=False):
        right = left.twinx()
        right.grid(False)
        right.spines["right"].set_visible(True)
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
    return figure


def _heatmaps(rows: list[Row], measure: str) -> Any:
    by_algorithm, topologies = groups(rows, "algorithm"), list(groups(rows, "topology"))
    scales = sorted({row["m"] for row in rows})
    figure, panels = _panels(list(by_algorithm), 1.7)
    figure.suptitle(
        f"{_MEASURES[measure][0]}; m rightwards and n upwards, from {scales[0]} to {scales[-1]}; "
        "blank where the work limit was reached"
    )
    step = len(scales) + 1
    for axes, own in zip(panels, by_algorithm.values(), strict=False):
        cells = np.full((len(scales), step * len(topologies) - 1), np.nan)
        for (topology, m, n), seeds in groups(own, "topology", "m", "n").items():
            values = [row[measure] for row in seeds if row[measure] is not None]
            if values and not any(row["gave_up"] for row in seeds):
                column = step * topologies.index(topology) + scales.index(m)
                cells[scales.index(n), column] = statistics.fmean(values)
        top = np.nanmax(cells, initial=0) or 1
        image = axes.imshow(cells, "YlOrRd", origin="lower", aspect="auto", vmin=0, vmax=top)
        axes.set_xticks(step * np.arange(len(topologies)) + step / 2 - 1, topologies)
        axes.set_yticks([])
        figure.colorbar(image, ax=axes)
    return figure
