import json
import os
import subprocess
import sys

from tests.conftest import with_real_hosts
from tests.helpers import DIAMOND_YAML, QROUTE, write

_BURN = "import time\nend = time.time() + 3\nwhile time.time() < end: pass"


@with_real_hosts
def test_an_overloaded_machine_exits_3_and_blames_only_itself(qroute_backend, tmp_path):
    scenario = write(
        tmp_path / "s.yaml",
        DIAMOND_YAML,
        "flows: [{name: call, from: a, to: d, policy: voip}]\nduration: 3s\n",
        "expect: [{flow: call, compliant: true}]",
    )
    command = ["nice", "-n", "19", *QROUTE, "run", scenario, "--backend", qroute_backend, "--json"]
    with subprocess.Popen(command, stdout=-1, stderr=-1, text=True, cwd=tmp_path) as run:
        assert any("Running" in line for line in run.stderr)
        count = 8 * len(os.sched_getaffinity(0))
        burners = [subprocess.Popen([sys.executable, "-S", "-c", _BURN]) for _ in range(count)]
        out, err = run.communicate(timeout=120)
    for burner in burners:
        burner.wait()
    result = json.loads(out)
    assert (run.returncode, result["passed"], result["failures"]) == (3, False, [])
    assert "could not keep time" in err
