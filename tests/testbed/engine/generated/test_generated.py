"""Generated programs, on the engine and on BMv2."""

import pytest

from qroute.p4src.p4c import P4C
from tests.conftest import require
from tests.helpers import require_program
from tests.testbed.engine.differential.harness import ask_engine, assert_same
from tests.testbed.engine.generated import trials
from tests.testbed.engine.generated.programs import Generated

RECORDED = sorted(trials.RECORDED.glob("*.json.gz"))


@pytest.mark.parametrize("path", RECORDED, ids=lambda path: path.name.partition(".")[0])
def test_the_engine_gives_the_answers_recorded_from_bmv2(path):
    trial = trials.load(path)
    assert_same(trial.question, ask_engine(trial.question), trial.answer)


def test_the_recorded_programs_use_all_that_the_generator_can_write():
    loaded = [trials.load(path) for path in RECORDED]
    compiled = "".join(trial.question.program.bmv2_json.decode() for trial in loaded)
    used = [
        "_jump_if_zero",
        "assign_header",
        "extract_VL",
        "push",
        "pop",
        "advance",
        "verify",
    ]
    used += ["clone_egress_pkt_to_egress", "clone_ingress_pkt_to_egress", "resubmit", "recirculate"]
    used += ["truncate", "exit", "register_read", "count", "sat_cast", "usat_cast", "payload"]
    used += ["indirect", "indirect_ws", "range", "ternary", "lpm", "entries", "lookahead"]
    assert [word for word in used if f'"{word}"' not in compiled] == []
    assert {trial.versions["p4c"][:5] for trial in loaded} == {"1.2.4", "1.2.5"}


def test_a_seed_gives_the_same_program_each_time_and_no_other_seed_does():
    sources = [Generated(seed % 50, loops=True).source for seed in range(100)]
    assert sources[:50] == sources[50:]
    assert len(set(sources)) == 50


@pytest.mark.real_clock
@pytest.mark.parametrize("seed", range(3))
def test_the_engine_and_bmv2_agree_on_a_program_from_the_p4c_at_hand(seed):
    require("bmv2")
    require_program(P4C)
    trial = trials.try_on_bmv2(seed)
    assert_same(trial.question, ask_engine(trial.question), trial.answer)
