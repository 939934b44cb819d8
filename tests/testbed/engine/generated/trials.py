"""A trial is a generated program with its entries and packets, and what real BMv2 made of them."""

import base64
import gzip
import json
import tempfile
from pathlib import Path
from typing import NamedTuple

import grpc

from qroute.controlplane.p4runtime.protos import p4r
from qroute.p4src import p4c
from qroute.p4src.compiler import _with_lines
from qroute.p4src.program import Program
from qroute.support.errors import InputError
from tests.testbed.engine.differential.harness import Question, ask_bmv2, bmv2_version
from tests.testbed.engine.generated.programs import Generated

FORMAT = 1
RECORDED = Path(__file__).parents[3] / "data" / "generated"


class NoAnswerError(Exception):
    """p4c or BMv2 refused the program, or died of it. There is then nothing to compare."""


class Trial(NamedTuple):
    source: str
    question: Question
    answer: dict
    versions: dict


def try_on_bmv2(seed):
    """With the p4c that is on PATH."""
    versions = {"p4c": p4c.version(), "bmv2": bmv2_version()}
    has_loops = tuple(map(int, versions["p4c"].split(".")[:3])) >= (1, 2, 5)
    generated = Generated(seed, has_loops)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "generated.p4")
        path.write_text(generated.source)
        try:
            output = p4c.compile_p4(path)
        except InputError as error:
            raise NoAnswerError(str(error)) from None
    compiled = json.dumps(_with_lines(json.loads(output.bmv2_json), lambda _: False))
    question = generated.question(Program(compiled.encode(), output.p4info))
    try:
        return Trial(generated.source, question, ask_bmv2(question), versions)
    except (AssertionError, grpc.RpcError) as error:
        raise NoAnswerError(str(error)) from None


def save(trial, path):
    """The file holds all that a comparison needs, so it outlasts changes to the generator."""
    question = trial.question
    content = {
        "format": FORMAT,
        "versions": trial.versions,
        "source": trial.source,
        "json": question.program.json,
        "p4info": question.program.p4info,
        "updates": [base64.b64encode(u.SerializeToString()).decode() for u in question.updates],
        "packets": [[port, frame.hex()] for port, frame in question.packets],
        "answer": trial.answer,
    }
    path.write_bytes(gzip.compress(json.dumps(content).encode(), mtime=0))


def load(path):
    content = json.loads(gzip.decompress(path.read_bytes()))
    assert content["format"] == FORMAT
    question = Question(
        Program(json.dumps(content["json"]).encode(), content["p4info"]),
        [p4r.Update.FromString(base64.b64decode(text)) for text in content["updates"]],
        [(port, bytes.fromhex(frame)) for port, frame in content["packets"]],
    )
    return Trial(content["source"], question, content["answer"], content["versions"])
