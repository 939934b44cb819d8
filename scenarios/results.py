"""The folder that keeps a run's result, logs and captures."""

import contextlib
import itertools
import json
import time
from pathlib import Path

from qroute.controlplane.errors import InputError
from qroute.scenarios.runner import RunResult, run_scenario
from qroute.scenarios.scenario import Scenario

RESULT = "result.json"
DEFAULT_PARENT = Path("qroute-runs")


def run_and_save(
    scenario: Scenario, backend: str, out: Path | None
) -> tuple[RunResult, Path | None]:
    """Without `out`, files are kept only if the scenario asks for captures."""
    folder = None
    if out or scenario.capture:
        folder = claim_folder(
            out or DEFAULT_PARENT / f"{scenario.name}-{time.strftime('%Y%m%d-%H%M%S')}"
        )
    result = run_scenario(scenario, backend, folder)
    if folder:
        draft = folder / f".{RESULT}"
        draft.write_text(json.dumps(result.as_json(), indent=2) + "\n")
        draft.replace(folder / RESULT)
    return result, folder


def claim_folder(wanted: Path) -> Path:
    """`wanted` itself, or a new numbered folder inside it if an earlier run is there."""
    numbered = (wanted / f"run-{number}" for number in itertools.count(2))
    for folder in itertools.chain([wanted], numbered):
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with contextlib.suppress(FileExistsError):
                if not (folder / RESULT).exists():
                    (folder / "logs").mkdir()  # of two runs at once, only one can do this
                    break
        except OSError as error:
            raise InputError(f"{folder}: {error.strerror}") from None
    return folder
