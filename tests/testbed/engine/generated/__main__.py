"""Compares the engine with real BMv2 on generated programs.

    python -m tests.testbed.engine.generated FOLDER --first 0 --count 1000

It needs p4c and BMv2. FOLDER keeps each trial, so that a second run asks only the engine. Copy a
trial into tests/data/generated to make it a test.
"""

import argparse
import collections
import logging
import sys
from pathlib import Path

from qroute.testbed.engine.refusals import UnsupportedError
from tests.testbed.engine.differential.harness import ask_engine, differences
from tests.testbed.engine.generated import trials


def trial_of(seed, folder):
    kept, unanswered = folder / f"{seed}.json.gz", folder / f"{seed}.txt"
    if not (kept.exists() or unanswered.exists()):
        try:
            trials.save(trials.try_on_bmv2(seed), kept)
        except trials.NoAnswerError as error:
            unanswered.write_text(str(error))
    if not kept.exists():
        raise trials.NoAnswerError(unanswered.read_text())
    return trials.load(kept)


def gist(said):
    """p4c's warnings come before its errors."""
    start = max(said.find("error:"), said.find("Compiler Bug"), 0)
    return " ".join(said[start:].split())[:200]


def compare(seed, folder):
    """The outcome, and its details."""
    try:
        trial = trial_of(seed, folder)
        found = differences(trial.question, ask_engine(trial.question), trial.answer)
    except trials.NoAnswerError as error:
        return "no answer from p4c or BMv2", gist(str(error))
    except Exception as error:
        if str(UnsupportedError("")) in str(error):
            return "refused by name", str(error)
        return "DIFFERENT", repr(error)
    return ("DIFFERENT", found[0]) if found else ("the same", "")


def main():
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("folder", type=Path)
    options.add_argument("--first", type=int, default=0, help="the first seed")
    options.add_argument("--count", type=int, default=1000, help="of programs that BMv2 answers")
    asked = options.parse_args()
    asked.folder.mkdir(parents=True, exist_ok=True)
    logging.disable(logging.WARNING)  # p4c warns of much in such programs
    outcomes, seed = collections.Counter(), asked.first
    while outcomes["the same"] + outcomes["refused by name"] + outcomes["DIFFERENT"] < asked.count:
        outcome, details = compare(seed, asked.folder)
        outcomes[outcome] += 1
        if details:
            print(f"{seed}: {outcome}: {details}", flush=True)
        if outcomes.total() - outcomes["the same"] > max(asked.count, 20):
            break
        seed += 1
    print(", ".join(f"{count} {outcome}" for outcome, count in outcomes.most_common()))
    return 1 if outcomes["DIFFERENT"] or not outcomes["the same"] else 0


if __name__ == "__main__":
    sys.exit(main())
