"""The folder that keeps a run. docs/formats.md describes its files.

Each file appears whole or not at all, and `result.json` comes last.
"""

import contextlib
import itertools
import json
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from numpy.typing import NDArray

from qroute.model.parsing.text import read_text
from qroute.model.parsing.trees import expect, parse_json
from qroute.model.writers import csv_text, save
from qroute.scenarios.results.junit import junit_text
from qroute.scenarios.results.recorded import points_of
from qroute.scenarios.results.resolved import describe
from qroute.scenarios.runner import RESULT_VERSION, RunResult
from qroute.scenarios.scenario import Scenario
from qroute.support.errors import InputError, at
from qroute.support.progress import log

RESULT, SCENARIO, TIMELINE = "result.json", "scenario.json", "timeline.json"
ORIGIN = "origin.json"  # of a run on sim
DATA_FILES = (RESULT, SCENARIO, TIMELINE, ORIGIN, "flows.csv", "junit.xml")
DEFAULT_PARENT = Path("qroute-runs")


class StoredRun(NamedTuple):
    """The three JSON files of a run folder."""

    result: dict[str, Any]
    scenario: dict[str, Any]
    timeline: dict[str, Any]

    def recorded(self) -> dict[str, NDArray]:
        """The points of each series that its controller recorded. Call it within `reading`."""
        series = self.result.get("recorded", {})  # an older run has none
        return {name: points_of(pairs) for name, pairs in series.items() if pairs}


def claim_folder(wanted: Path) -> Path:
    """`wanted` itself, or a new numbered folder inside it if any of a run's files is there."""
    ours = (*DATA_FILES, "report.html", "captures")
    numbered = (wanted / f"run-{number}" for number in itertools.count(2))
    for folder in itertools.chain([wanted], numbered):
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with contextlib.suppress(FileExistsError):
                if not any((folder / name).exists() for name in ours):
                    (folder / "logs").mkdir()  # of two runs at once, only one can do this
                    break
        except OSError as error:
            raise InputError(f"{folder}: {error.strerror}") from None
    return folder


def default_folder(name: str) -> Path:
    """A new folder in qroute-runs, or a temporary one if that cannot be made."""
    try:
        return claim_folder(DEFAULT_PARENT / f"{name}-{time.strftime('%Y%m%d-%H%M%S')}")
    except InputError as error:
        log.warning("%s, so the run's files go to a temporary folder", error)
        return claim_folder(Path(tempfile.mkdtemp(prefix="qroute-run-")))


def _save_json(path: Path, content: dict[str, Any], indent: int | None = None) -> None:
    save(path, json.dumps({"version": RESULT_VERSION} | content, indent=indent, allow_nan=False))


def _result_text(result: RunResult) -> str:
    """Each recorded series has one line. Indented, a long one would take many times as long."""
    content = result.as_json()
    series = [
        f"\n  {json.dumps(name)}: {json.dumps(pairs, allow_nan=False)}"
        for name, pairs in content.pop("recorded").items()
    ]
    others = json.dumps(content, indent=1, allow_nan=False).removesuffix("\n}")
    return others + ',\n "recorded": {' + ",".join(series) + "}\n}"


def save_scenario(folder: Path, scenario: Scenario, backend: str) -> None:
    """Write `scenario.json`, before the run."""
    _save_json(folder / SCENARIO, describe(scenario, backend), 1)


def save_result(folder: Path, result: RunResult) -> None:
    """Write the files that hold what a run measured."""
    rows = [flow.as_json() for flow in result.flows]
    for row, flow in zip(rows, result.flows, strict=True):
        row["drops"] = flow.losses
        row["violations"] = "; ".join(row["violations"])
        row["paths"] = "; ".join(" > ".join(path) or "no route" for path in row["paths"])
    save(folder / "flows.csv", csv_text(rows[0] if rows else (), (row.values() for row in rows)))
    timelines = {"flows": [flow._timeline for flow in result.flows], "links": result._link_timeline}
    save(folder / "junit.xml", junit_text(result))
    _save_json(folder / TIMELINE, timelines)
    save(folder / RESULT, _result_text(result))


def load_run(path: Path) -> StoredRun:
    """`path` is the folder, or a file in it."""
    folder = path.parent if path.is_file() else path
    names = RESULT, SCENARIO, TIMELINE
    return StoredRun(*(read_stored(folder / name, RESULT_VERSION) for name in names))


def read_stored(path: Path, version: int) -> dict[str, Any]:
    """A JSON file that qroute wrote. Raises `InputError` unless it has this version."""
    with at(path):
        content = expect(parse_json(read_text(path)), dict)
        if (found := content.get("version")) != version:
            raise InputError(f"this qroute reads version {version}, not {found}")
    return content


@contextlib.contextmanager
def reading(folder: Path) -> Iterator[None]:
    """Within, a missing key or a value of the wrong kind is an `InputError` about this folder."""
    try:
        yield
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{folder}: the run's files are damaged ({error!r})") from None
