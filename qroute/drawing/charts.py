"""Draws a chart for print, one column of a paper wide.

Series differ in colour, in lightness, in marker and in dashes, so any one of these tells them
apart. Names are drawn as they are written, never as mathematics.
"""

import io
import itertools
import math
import textwrap
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from qroute.model.writers import NOT_XML
from qroute.support.errors import unknown
from qroute.support.progress import log

SUFFIXES = (".pdf", ".svg", ".png")
# Any two are 9 or more apart in CIE lightness. The three counts have no common factor.
COLOURS = ("#000000", "#6699cc", "#994455", "#ddaa33", "#004488", "#997700")
_MARKERS = ("o", "s", "^", "D", "v", "P", "X")
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.2, 1, 1.2)), (0, (8, 2)))

_WIDTH_IN, _HEIGHT_IN, _LINE_IN = 3.5, 2.3, 0.15
_LINE_CHARACTERS = 56  # that fit across the figure
_MOST_TICKS = 8
_MOST_CDF_STEPS = 1000
_STYLE = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "grid.color": "#e6e6e6",
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.1,
    "lines.markersize": 4,
    "legend.frameon": False,
    "legend.handlelength": 3,
    "legend.columnspacing": 1.2,
    "text.parse_math": False,
    "pdf.fonttype": 42,  # TrueType, since publishers refuse Type 3
    "svg.fonttype": "path",
    "svg.hashsalt": "qroute",
}
_UNDATED = {".pdf": {"CreationDate": None}, ".svg": {"Date": None}, ".png": {}}


class Series(NamedTuple):
    """One line. NaN is a gap in it, or a point without an interval."""

    name: str
    x: Sequence[float]
    y: Sequence[float]
    low: Sequence[float] = ()
    high: Sequence[float] = ()


@dataclass(frozen=True)
class Chart:
    """What to draw, and the same as a table."""

    kind: Literal["intervals", "cdf", "time"]
    x_label: str
    y_label: str
    series: Sequence[Series]
    caption: str  # what the chart shows, for the text beside it
    columns: Sequence[str]
    rows: Sequence[Sequence[object]]
    legend_title: str = ""
    categories: Sequence[str] = ()  # if x is no number, the names of 0, 1, 2 and so on
    marks: Sequence[tuple[float, str]] = ()  # upright lines, each with its label
    is_logarithmic: bool = False  # the y axis of intervals


def cdf(
    samples: Sequence[float], weights: Sequence[float] | None = None
) -> tuple[list[float], list[float]]:
    """Values, and the share of the samples at or below each. Of very many, an even choice."""
    values, index = np.unique(samples, return_inverse=True)
    totals = np.cumsum(np.bincount(index, weights))
    shares = totals / totals[-1]
    if len(values) > _MOST_CDF_STEPS:
        kept = np.unique(np.searchsorted(shares, np.linspace(0, 1, _MOST_CDF_STEPS + 1)))
        values, shares = values[kept], shares[kept]
    return values.tolist(), shares.tolist()


def draw_chart(chart: Chart, *suffixes: str) -> list[bytes]:
    """The chart in the format of each file's suffix. The same chart gives the same bytes.

    It is laid out only once, which takes most of the time.
    """
    return draw_figure(lambda: _figure(chart), [suffix.lower() for suffix in suffixes])


def draw_figure(make: Callable[[], Any], suffixes: Sequence[str], dpi: int = 300) -> list[bytes]:
    """Any Matplotlib figure that `make` returns, in the style of the charts and in each format."""
    import matplotlib.style

    for suffix in set(suffixes) - set(SUFFIXES):
        raise unknown("picture type", suffix, SUFFIXES)
    pictures = [io.BytesIO() for _ in suffixes]
    with (
        matplotlib.style.context(["default", _STYLE]),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        figure = make()
        if layout := figure.get_layout_engine():
            layout.execute(figure)
            figure.set_layout_engine(None)
        for suffix, picture in zip(suffixes, pictures, strict=True):
            figure.savefig(picture, format=suffix[1:], dpi=dpi, metadata=_UNDATED[suffix])
    if any("missing from" in str(warning.message) for warning in caught):
        log.warning("the figure's font lacks some letters of a name, which are drawn as boxes")
    return [picture.getvalue() for picture in pictures]


def _figure(chart: Chart) -> Any:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure(figsize=(_WIDTH_IN, _HEIGHT_IN), layout="constrained")
    FigureCanvasAgg(figure)  # to measure text with
    axes = figure.subplots()
    draw = {"intervals": _draw_intervals, "cdf": _draw_cdf, "time": _draw_time}[chart.kind]
    lines = [draw(axes, chart, index) for index in range(len(chart.series))]
    axes.set_xlabel(_printable(chart.x_label))
    axes.set_ylabel(_printable(chart.y_label, 36))
    _set_scales(axes, chart)
    if chart.is_logarithmic:
        _set_logarithmic(axes, chart)
    _draw_marks(axes, chart.marks)
    if any(series.name for series in chart.series):
        _add_legend(figure, chart, lines)
    return figure


def _printable(text: str, width: int = _LINE_CHARACTERS) -> str:
    return textwrap.fill(NOT_XML.sub("\ufffd", text), width, max_lines=3, placeholder="…")


def _look(index: int) -> dict[str, Any]:
    """Markers are hollow, so that series which coincide all show."""
    return {
        "color": COLOURS[index % len(COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "markerfacecolor": "none",
        "markeredgewidth": 0.9,
    }


def _spaced_markers(chart: Chart, index: int) -> tuple[float, float]:
    """A few along the line, and each series' at other places."""
    spacing = 0.15
    return spacing * index / len(chart.series), spacing


def _places(chart: Chart) -> list[float]:
    return sorted({x for series in chart.series for x in series.x})


def _spread(chart: Chart) -> float:
    """The width over which series stand side by side, so that no interval hides another."""
    if chart.categories:
        return 0.6
    places = _places(chart)
    least_gap = min((after - before for before, after in itertools.pairwise(places)), default=0)
    return min(0.35 * least_gap, 0.012 * len(chart.series) * (places[-1] - places[0]))


def _draw_intervals(axes: Any, chart: Chart, index: int) -> Any:
    series, look = chart.series[index], _look(index)
    shift = _spread(chart) * ((index + 0.5) / len(chart.series) - 0.5)
    x = [place + shift for place in series.x]
    if chart.categories:  # nothing lies between them
        look["linestyle"] = "none"
    axes.vlines(x, series.low, series.high, color=look["color"], linewidth=0.7)
    caps = {"marker": "_", "linestyle": "none", "markeredgewidth": 0.7, "color": look["color"]}
    axes.plot([*x, *x], [*series.low, *series.high], **caps)
    return axes.plot(x, series.y, **look)[0]


def _draw_cdf(axes: Any, chart: Chart, index: int) -> Any:
    series = chart.series[index]
    x, y = [series.x[0]], [0.0]
    for value, share in zip(series.x, series.y, strict=True):
        x += [value, value]
        y += [y[-1], share]
    return axes.plot(x, y, markevery=_spaced_markers(chart, index), **_look(index))[0]


def _draw_time(axes: Any, chart: Chart, index: int) -> Any:
    """The points on both sides of a gap have markers too, or a lone one would not show."""
    series = chart.series[index]
    every = max(len(series.x) // 8, 1)
    first = every * index // len(chart.series)
    gap = [False, *map(math.isnan, series.y), False]
    marked = [i % every == first or gap[i] or gap[i + 2] for i in range(len(series.x))]
    return axes.plot(series.x, series.y, markevery=marked, **_look(index))[0]


def _set_scales(axes: Any, chart: Chart) -> None:
    if chart.categories:
        names = [_printable(name, 24) for name in chart.categories]
        crowded = len(names) * (max(map(len, names)) + 1) > _LINE_CHARACTERS - 8
        slant = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
        axes.set_xticks(range(len(names)), names, **slant)
        axes.set_xlim(-0.5, len(names) - 0.5)
        axes.grid(False, axis="x")
    elif chart.kind == "intervals":
        places = _places(chart)
        room = (places[-1] - places[0]) / _MOST_TICKS
        if all(after - before >= room for before, after in itertools.pairwise(places)):
            axes.set_xticks(places, [f"{place:g}" for place in places])
    elif chart.kind == "cdf":
        axes.set_ylim(-0.02, 1.02)
    else:
        bottom, top = 1.1 * min(axes.dataLim.ymin, 0), 1.1 * max(axes.dataLim.ymax, 0)
        top = top if top > bottom else 1
        axes.set_ylim(bottom - 0.03 * (top - bottom), top)  # the axis would hide a line at 0


def _set_logarithmic(axes: Any, chart: Chart) -> None:
    """From one power of ten to another. It stays linear if a mean is 0, which it could not show."""
    from matplotlib.ticker import NullFormatter

    means = [y for series in chart.series for y in series.y]
    if min(means) <= 0:
        return
    lowest, highest = math.log10(min(means)), math.log10(axes.dataLim.ymax)
    axes.set_ylim(10 ** (math.ceil(lowest) - 1), 10 ** (math.floor(highest) + 1))
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(NullFormatter())


def _draw_marks(axes: Any, marks: Sequence[tuple[float, str]]) -> None:
    """A label that would run into the one before it is left out."""
    for x, _ in marks:
        axes.axvline(x, color="#777777", linewidth=0.6, zorder=1.8)
    left, right = axes.get_xlim()
    character = (right - left) / _LINE_CHARACTERS
    labelled_to = -math.inf
    for x, text in sorted(marks):
        half = character * (len(text) + 2) / 2
        if x - half >= labelled_to:
            above = axes.get_xaxis_transform()
            axes.text(x, 1.01, _printable(text), transform=above, ha="center", va="bottom", size=7)
            labelled_to = x + half


def _add_legend(figure: Any, chart: Chart, lines: list[Any]) -> None:
    """Above the axes, where it hides nothing. The figure grows to hold it."""
    names = [_printable(series.name, _LINE_CHARACTERS - 10) for series in chart.series]
    title = _printable(chart.legend_title)
    columns = min(max(_LINE_CHARACTERS // (max(map(len, names)) + 9), 1), len(names))
    legend = figure.legend(
        lines, ["-"] * len(lines), loc="outside upper center", ncols=columns, title=title
    )
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(name)  # only now, or Matplotlib would hide a name that starts with _
    name_lines = sum(name.count("\n") + 1 for name in names)
    rows = math.ceil(name_lines / columns) + len(title.splitlines())
    figure.set_figheight(_HEIGHT_IN + _LINE_IN * rows)
