"""The plots that several studies draw, on Matplotlib axes."""

from typing import Any

from qroute.scenarios.studies.study import Row, groups


def _finish(axes: Any, x: str, label: str) -> None:
    axes.set(xlabel=x.replace("_", " "), ylabel=label)
    axes.set_axisbelow(True)
    axes.grid(alpha=0.3)
    axes.legend()


def lines(axes: Any, rows: list[Row], x: str, y: str, label: str, by: str = "planner") -> None:
    """Plot column `y` against `x`, with a line for each value of `by`."""
    for name, part in groups(rows, by).items():
        axes.plot([row[x] for row in part], [row[y] for row in part], marker="o", label=name)
    _finish(axes, x, label)


def bars(axes: Any, rows: list[Row], x: str, y: str, label: str, by: str = "planner") -> None:
    """Plot column `y` for each `x`, with a bar for each value of `by`."""
    ticks, series = list(groups(rows, x)), groups(rows, by)
    width = 0.8 / len(series)
    for i, (name, part) in enumerate(series.items()):
        places = [ticks.index(row[x]) + (i + 0.5) * width - 0.4 for row in part]
        axes.bar(places, [row[y] or 0 for row in part], width, label=name)
    axes.set_xticks(range(len(ticks)), ticks, rotation=30, ha="right", parse_math=False)
    _finish(axes, x, label)
