"""Runs a scenario into a folder, with its report."""

import dataclasses
import logging
from pathlib import Path

from qroute.scenarios.results import run_folder
from qroute.scenarios.results.origin import Origin, save_origin
from qroute.scenarios.runner import RunResult, run_scenario
from qroute.scenarios.scenario import Scenario
from qroute.support.errors import MachineError
from qroute.support.progress import log
from qroute.testbed.backends.choice import choose


def run_and_save(
    scenario: Scenario,
    backend: str,
    out: Path | None,
    origin: Origin | None = None,
    *,
    or_sim: bool = False,
) -> tuple[RunResult, Path]:
    """With `or_sim`, a run that the machine leaves without a verdict is made again on `sim`.

    With its `origin`, a run on `sim` can be traced later.
    """
    backend = choose(backend)
    folder = run_folder.claim_folder(out) if out else run_folder.default_folder(scenario.name)

    def begin(backend: str) -> None:
        run_folder.save_scenario(folder, scenario, backend)
        if origin and backend == "sim":
            save_origin(folder, origin, scenario)

    def keep(result: RunResult) -> None:
        from qroute.report.page import REPORT, write_report

        run_folder.save_result(folder, result)
        write_report([folder], folder / REPORT)
        if result.interrupted:
            log.warning("what was measured so far is in %s", folder)

    begin(backend)
    messages = logging.FileHandler(folder / "logs" / "qroute.log", encoding="utf-8")
    log.addHandler(messages)
    try:
        may_move = or_sim and backend != "sim"
        try:
            result = run_scenario(scenario, backend, folder, on_result=keep)
            if not (result.untimely and may_move):
                return result, folder
            void_runs = [*result.void_runs, result.untimely]
        except MachineError as error:
            if not may_move:
                raise
            void_runs = [str(error)]
        log.warning("No verdict on %s, so the run moves to sim: %s", backend, void_runs[-1])
        begin("sim")
        result = dataclasses.replace(run_scenario(scenario, "sim", folder), void_runs=void_runs)
        keep(result)
        return result, folder
    finally:
        log.removeHandler(messages)
        messages.close()
