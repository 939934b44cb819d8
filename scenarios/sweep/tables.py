"""A sweep's result, and the folder that keeps it. docs/sweeps.md describes its files."""

import contextlib
import itertools
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qroute.model.writers import csv_text, save
from qroute.scenarios.sweep.samples import Row
from qroute.scenarios.sweep.summary import COLUMNS, DIFFERENCE_COLUMNS
from qroute.scenarios.sweep.sweep import Sweep

SWEEP_VERSION = 1
STATISTICS_VERSION = 2  # of the methods behind the summary
RUNS, SUMMARY, SWEEP = "runs.csv", "summary.csv", "sweep.json"
DEFAULT_PARENT = Path("qroute-sweeps")
_RUN_COLUMNS = ("seed", "verdict", "error", "flow", "policy")


@dataclass(frozen=True)
class SweepResult:
    """What a sweep's runs measured. The value of a setting is text, as it would be in a file."""

    runs: Sequence[Row]  # settings, seed, verdict, error, flows
    summary: Sequence[Row]  # settings, flow, metric, n, mean, low, high; any difference
    folder: Path | None = None
    files: Sequence[Path] = ()

    def rows(self) -> list[Row]:
        """Those of `runs.csv`: one for each run and flow, or one for a run without flows."""
        rows = []
        for run in self.runs:
            head = run["settings"] | {key: run[key] for key in ("seed", "verdict", "error")}
            rows += [head | flow for flow in run["flows"] or [{}]]
        return rows

    def as_json(self) -> dict[str, Any]:
        """What `--json` prints. The figures of single runs are in `rows` instead."""
        return {
            "version": SWEEP_VERSION,
            "runs": [{k: value for k, value in run.items() if k != "flows"} for run in self.runs],
            "summary": list(self.summary),
            "folder": self.folder and str(self.folder),
            "files": list(map(str, self.files)),
        }


def choose_folder(wanted: Path, sweep: Sweep) -> Path:
    """`wanted` itself, or a numbered folder inside it if other results are there."""
    numbered = (wanted / f"sweep-{number}" for number in itertools.count(2))
    return next(f for f in itertools.chain([wanted], numbered) if _is_free(f, sweep))


def kept_runs(folder: Path, sweep: Sweep) -> Path:
    """Where finished runs wait until the sweep has ended."""
    return folder / f".runs-{sweep.fingerprint}"


def _is_free(folder: Path, sweep: Sweep) -> bool:
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
        return bool(json.loads((folder / SWEEP).read_text())["fingerprint"] == sweep.fingerprint)
    return not any((folder / name).exists() for name in (RUNS, SUMMARY, SWEEP, "report.html"))


def save_tables(folder: Path, sweep: Sweep, result: SweepResult) -> list[Path]:
    """Write the three files. `sweep.json` comes first, since it says whose the others are."""
    description = {
        "version": SWEEP_VERSION,
        "scenario": sweep.name,
        "backend": sweep.backend,
        "settings": sweep.settings,
        "seeds": sweep.seeds,
        "baseline": sweep.baseline,
        "statistics": STATISTICS_VERSION,
        "fingerprint": sweep.fingerprint,
    }
    save(folder / SWEEP, json.dumps(description, indent=1))
    rows = result.rows()
    columns = dict.fromkeys(itertools.chain(sweep.settings, _RUN_COLUMNS, *rows))
    save(folder / RUNS, csv_text(columns, (map(row.get, columns) for row in rows)))
    figures = COLUMNS + DIFFERENCE_COLUMNS if sweep.baseline else COLUMNS
    cells = ([*row["settings"].values(), *map(row.get, figures)] for row in result.summary)
    save(folder / SUMMARY, csv_text([*sweep.settings, *figures], cells))
    return [folder / RUNS, folder / SUMMARY, folder / SWEEP]
