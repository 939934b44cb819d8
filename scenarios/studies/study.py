"""What a study is, and how its table and plot are written."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qroute.controlplane.progress import Progress
from qroute.controlplane.writers import csv_text, save

Row = dict[str, Any]


@dataclass(frozen=True)
class Options:
    network: str | None = None  # the user's own, instead of the study's
    full: bool = False  # the paper's scale, instead of a quick subset
    seed: int = 1
    flows: int | None = None
    headroom: float | None = None
    planners: Sequence[str] = ("exact", "paper")


@dataclass(frozen=True)
class Study:
    cases: Callable[[Options], Sequence[Any]]
    measure: Callable[[Any, Options], Iterable[Row]]
    draw: Callable[[list[Row], Any], None]  # on a Matplotlib figure


def run_study(name: str, study: Study, options: Options, out: Path) -> tuple[list[Row], list[Path]]:
    """The rows, and the files written."""
    from matplotlib.figure import Figure

    cases = study.cases(options)
    out.mkdir(parents=True, exist_ok=True)
    progress = Progress(f"Study {name}, cases", len(cases))
    rows: list[Row] = []
    for case in cases:
        rows += study.measure(case, options)
        progress.advance()
    table, plot = out / f"{name}.csv", out / f"{name}.png"
    save(table, csv_text(rows[0], (row.values() for row in rows)))
    figure = Figure(figsize=(12, 4.5), layout="constrained")
    study.draw(rows, figure)
    figure.savefig(plot, dpi=120)
    return rows, [table, plot]


def _series(rows: list[Row], by: str) -> dict[str, list[Row]]:
    return {name: [r for r in rows if r[by] == name] for name in dict.fromkeys(r[by] for r in rows)}


def _finish(axes: Any, x: str, label: str) -> None:
    axes.set(xlabel=x.replace("_", " "), ylabel=label)
    axes.set_axisbelow(True)
    axes.grid(alpha=0.3)
    axes.legend()


def lines(axes: Any, rows: list[Row], x: str, y: str, label: str, by: str = "planner") -> None:
    for name, part in _series(rows, by).items():
        axes.plot([row[x] for row in part], [row[y] for row in part], marker="o", label=name)
    _finish(axes, x, label)


def bars(axes: Any, rows: list[Row], x: str, y: str, label: str, by: str = "planner") -> None:
    groups, series = list(_series(rows, x)), _series(rows, by)
    width = 0.8 / len(series)
    for i, (name, part) in enumerate(series.items()):
        places = [groups.index(row[x]) + (i + 0.5) * width - 0.4 for row in part]
        axes.bar(places, [row[y] or 0 for row in part], width, label=name)
    axes.set_xticks(range(len(groups)), groups, rotation=30, ha="right", parse_math=False)
    _finish(axes, x, label)
