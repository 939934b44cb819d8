"""A sweep's result, for the terminal."""

from collections import Counter
from collections.abc import Mapping

from qroute.cli import output
from qroute.scenarios.sweep.overview import overview
from qroute.scenarios.sweep.tables import SweepResult


def print_summary(result: SweepResult, baseline: Mapping[str, str]) -> None:
    """The main figures, how the runs ended, and where the rest is."""
    for table in overview(result.summary, baseline):
        output.say(f"{table.title}:")
        output.print_table(table.header, table.rows, table.figures)
        output.say()
    if result.summary:
        output.say("A figure has no interval if it has one run, or is a delay or rate on which all")
        output.say("runs agree. Best effort and TCP are no part of `kept policy` or `on time`.")
    verdicts = Counter(run["verdict"] for run in result.runs)
    counts = ", ".join(f"{count:,} {verdict}" for verdict, count in verdicts.most_common())
    output.say(f"Runs: {counts}. The tables, the figures and report.html are in {result.folder}")
