"""A sweep's result, and the folder that keeps it. docs/sweeps.md describes its files."""

import itertools
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qroute.model.writers import csv_text, save
from qroute.scenarios.sweep.samples import Row
from qroute.scenarios.sweep.summary import COLUMNS, DIFFERENCE_COLUMNS
from qroute.scenarios.sweep.sweep import Sweep
from qroute.support.errors import InputError
from qroute.support.progress import log

SWEEP_VERSION = 1
STATISTICS_VERSION = 2  # of the methods behind the summary
RUNS, SUMMARY, SWEEP = "runs.csv", "summary.csv", "sweep.json"
DEFAULT_PARENT = Path("qroute-sweeps")
_KEPT = ".runs-"
_RUN_COLUMNS = ("seed", "verdict", "error", "flow", "policy")


@dataclass(frozen=True)
class SweepResult:
    """What a sweep's runs measured. The value of a setting is text, as it would be in a file."""

    runs: Sequence[Row]  # settings, seed, verdict, error, flows; anything recorded
    summary: Sequence[Row]  # settings, flow, metric, n, mean, low, high; any difference
    folder: Path | None = None
    files: Sequence[Path] = ()

    def rows(self) -> list[Row]:
        """Those of `runs.csv`: one for each run and flow, or one for a run without flows.

        What a run's controller has recorded stands in each of the run's rows.
        """
        rows = []
        for run in self.runs:
            head = run["settings"] | {key: run[key] for key in ("seed", "verdict", "error")}
            rows += [head | flow | run.get("recorded", {}) for flow in run["flows"] or [{}]]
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


def kept_runs(out: Path, sweep: Sweep) -> Path:
    """Where finished runs wait until the sweep has ended."""
    return out / f"{_KEPT}{sweep.fingerprint}"


def mention_unfinished(kept: Path, folders: Iterable[Path]) -> None:
    """If a sweep starts anew, say why it does not resume one that has left runs in these."""
    if any(kept.glob("*.json")):
        return
    for folder in folders:
        if count := len(list(folder.glob(f"{_KEPT}*/[0-9]*.json"))):
            log.warning(
                "%s has %s of an unfinished sweep. This one starts anew, since their settings, "
                "files, code or version of qroute differ",
                folder,
                "1 run" if count == 1 else f"{count:,} runs",
            )


def save_tables(out: Path, sweep: Sweep, result: SweepResult) -> list[Path]:
    """Write the three files into `out`, or a numbered folder inside it if other results are there.

    No file is ever replaced, so of two sweeps that end at once only one gets a folder.
    """
    tables = _tables(sweep, result)
    numbered = (out / f"sweep-{number}" for number in itertools.count(2))
    folder = next(f for f in itertools.chain([out], numbered) if _claim(f, tables))
    return [folder / name for name in tables]


def _claim(folder: Path, tables: Mapping[str, bytes]) -> bool:
    """Whether the folder now has these tables, which it may have had before."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        present = [name for name in tables if (folder / name).exists()]
        if (folder / "report.html").exists() and not present:
            return False
        return all(_create(folder / name, tables[name]) for name in [*present, *tables])
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}") from None


def _create(path: Path, content: bytes) -> bool:
    """Make the file unless it is there, and say whether it has this content."""
    try:
        path.touch(exist_ok=False)
    except FileExistsError:
        return path.is_file() and path.read_bytes() == content
    try:
        save(path, content)
    except BaseException:
        path.unlink()
        raise
    return True


def _tables(sweep: Sweep, result: SweepResult) -> dict[str, bytes]:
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
    rows = result.rows()
    columns = dict.fromkeys(itertools.chain(sweep.settings, _RUN_COLUMNS, *rows))
    figures = COLUMNS + DIFFERENCE_COLUMNS if sweep.baseline else COLUMNS
    cells = ([*row["settings"].values(), *map(row.get, figures)] for row in result.summary)
    return {
        RUNS: csv_text(columns, (map(row.get, columns) for row in rows)).encode(),
        SUMMARY: csv_text([*sweep.settings, *figures], cells).encode(),
        SWEEP: json.dumps(description, indent=1).encode(),
    }
