"""Records what real BMv2 answers, so that tests can do without it and without p4c.

    python -m tests.testbed.engine.differential.reference [NAME...]

A name is `qroute`, or that of a program in tests/data/programs, which is compiled first.
"""

import gzip
import hashlib
import json
import sys

from qroute.p4src import p4c
from qroute.p4src.compiler import _with_lines
from tests.testbed.engine.differential import cases, programs
from tests.testbed.engine.differential.harness import ask_bmv2, bmv2_version
from tests.testbed.engine.differential.programs import ANSWERS, COMPILED, SOURCES

MEND = f"run python -m {__spec__.name}"


def recorded_questions(name):
    if name == "qroute":
        return [cases.question(seed, 250) for seed in range(1000, 1008)]
    seeds = 3 if name == "tables" else 1  # one set of entries does not both hit and miss everywhere
    return [programs.question(name, seed) for seed in range(1000, 1000 + seeds)]


def recorded(name):
    """Each question with BMv2's answer."""
    recording = json.loads(gzip.decompress((ANSWERS / f"{name}.json.gz").read_bytes()))
    questions = recorded_questions(name)
    assert recording["questions"] == [q.fingerprint() for q in questions], f"{MEND} {name}"
    return list(zip(questions, recording["answers"], strict=True))


def hash_source(name):
    texts = [(SOURCES / f"{part}.p4").read_text() for part in (name, "common")]
    return hashlib.sha256("".join(texts).encode()).hexdigest()


def _compile(name):
    output = p4c.compile_p4(SOURCES / f"{name}.p4")
    for ending, content in {
        "json": _with_lines(json.loads(output.bmv2_json), lambda _: False),
        "p4info.json": output.p4info,
        "build.json": {"sources_sha256": hash_source(name), "p4c": p4c.version()},
    }.items():
        text = json.dumps(content, separators=(",", ":"))
        (COMPILED / f"{name}.{ending}").write_text(text + "\n")


def _record(name):
    questions = recorded_questions(name)
    answers = list(map(ask_bmv2, questions))
    recording = {
        "bmv2": bmv2_version(),
        "questions": [question.fingerprint() for question in questions],
        "answers": list(map(cases.timeless, answers)) if name == "qroute" else answers,
    }
    content = gzip.compress(json.dumps(recording).encode(), mtime=0)
    (ANSWERS / f"{name}.json.gz").write_bytes(content)


def main(names):
    for name in names or [*programs.NAMES, "qroute"]:
        if name != "qroute":
            _compile(name)
        if name in (*programs.QUESTIONS, "qroute"):
            _record(name)


if __name__ == "__main__":
    main(sys.argv[1:])
