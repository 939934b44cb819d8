"""Records what the installed qroute offers: `python -m tests.compatibility.record`.

Run it only on the release that later ones must stay compatible with. Recording again to make a
failing test pass hides the break that the test has found.
"""

import json
import shutil
import tempfile
from pathlib import Path

import qroute
from tests.compatibility import describe

RUN_FILES = ("result.json", "scenario.json", "timeline.json", "flows.csv", "junit.xml")
WIDTH = 100


def record_run(folder):
    qroute.run(describe.INPUTS / "detour.yaml", backend="sim", out=folder)
    describe.OLD_RUN.mkdir(exist_ok=True)
    for name in RUN_FILES:
        shutil.copy(folder / name, describe.OLD_RUN)
    # The kernel's version would name the machine that recorded it.
    path = describe.OLD_RUN / "scenario.json"
    text = path.read_text()
    system = json.loads(text)["tools"]["system"]
    path.write_text(text.replace(system, "Linux"))


def take_snapshot(folder):
    outputs = {}
    for number, line in enumerate(describe.JSON_COMMANDS):
        outputs[line] = describe.json_output(line, folder / str(number))
    scenarios = {}
    for path in sorted(describe.SCENARIOS.rglob("*.yaml")):
        name = path.relative_to(describe.SCENARIOS).as_posix()
        scenarios[name] = describe.scenario_outcome(name)
    return {
        "release": qroute.__version__,
        "modules": describe.modules(),
        "api": describe.api(),
        "commands": describe.commands(),
        "pytest": describe.pytest_plugin(),
        "json": outputs,
        "scenarios": scenarios,
    }


def compact(value, indent=""):
    """JSON in which an array, or an object that fits, takes one line."""
    line = json.dumps(value)
    if not isinstance(value, dict) or len(indent + line) <= WIDTH:
        return line
    inner = indent + " "
    items = [f"{inner}{json.dumps(key)}: {compact(item, inner)}" for key, item in value.items()]
    return "{\n" + ",\n".join(items) + f"\n{indent}}}"


def main():
    with tempfile.TemporaryDirectory() as scratch:
        record_run(Path(scratch, "run"))
        snapshot = take_snapshot(Path(scratch))
    describe.SNAPSHOT.write_text(compact(snapshot) + "\n")
    print(f"Recorded qroute {qroute.__version__} from {Path(qroute.__file__).parent}")


if __name__ == "__main__":
    main()
