"""Runs a scenario into a folder, with its report."""

import dataclasses
import logging
from pathlib import Path

from qroute.controlplane.progress import log
from qroute.scenarios import run_folder
from qroute.scenarios.runner import RunResult, run_scenario
from qroute.scenarios.scenario import Scenario
from qroute.testbed.backends.choice import choose


def run_and_save(
    scenario: Scenario, backend: str, out: Path | None, *, or_sim: bool = False
) -> tuple[RunResult, Path]:
    """With `or_sim`, a run that stays void is made once more, on `sim`."""
    backend = choose(backend)
    folder = run_folder.claim_folder(out) if out else run_folder.default_folder(scenario.name)
    run_folder.save_scenario(folder, scenario, backend)

    def keep(result: RunResult) -> None:
        from qroute.report.page import REPORT, write_report

        run_folder.save_result(folder, result)
        write_report([folder], folder / REPORT)
        if result.interrupted:
            log.warning("what was measured so far is in %s", folder)

    messages = logging.FileHandler(folder / "logs" / "qroute.log", encoding="utf-8")
    log.addHandler(messages)
    try:
        result = run_scenario(scenario, backend, folder, on_result=keep)
        if result.untimely and or_sim:
            log.warning("The run stayed void on %s, so it moves to the sim backend", backend)
            void_runs = [*result.void_runs, result.untimely]
            run_folder.save_scenario(folder, scenario, "sim")
            result = dataclasses.replace(run_scenario(scenario, "sim", folder), void_runs=void_runs)
            keep(result)
        return result, folder
    finally:
        log.removeHandler(messages)
        messages.close()
