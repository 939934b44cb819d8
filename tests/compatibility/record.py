"""Records what the installed qroute offers: `python -m tests.compatibility.record NUMBER`.

Run it once on each release, after putting files that use its new keys in `scenarios` and `maps` of
`releases/NUMBER`. Recording again to make a failing test pass hides the break that the test has
found. What an earlier release holds already is left out.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import qroute
from tests.compatibility import describe

RUN_FILES = ("result.json", "scenario.json", "timeline.json", "flows.csv", "junit.xml")
SWEEP_FILES = ("sweep.json", "runs.csv", "summary.csv")
WIDTH = 100


def record_run(release, folder):
    qroute.run(describe.INPUTS / "detour.yaml", backend="sim", out=folder)
    kept = describe.RELEASES / release / "run"
    kept.mkdir(exist_ok=True)
    for name in RUN_FILES:
        shutil.copy(folder / name, kept)
    # The kernel's version would name the machine that recorded it.
    path = kept / "scenario.json"
    text = path.read_text()
    system = json.loads(text)["tools"]["system"]
    path.write_text(text.replace(system, "Linux"))


def record_sweep(release, folder):
    settings = {"link_defaults.loss": ["0.4%", "0.9%"]}
    qroute.sweep(describe.INPUTS / "calls.yaml", settings, seeds=2, jobs=1, out=folder)
    kept = describe.RELEASES / release / "sweep"
    kept.mkdir(exist_ok=True)
    for name in SWEEP_FILES:
        shutil.copy(folder / name, kept)


def take_snapshot(release, folder):
    outputs = {}
    for number, line in enumerate(describe.JSON_COMMANDS):
        outputs[line] = describe.json_output(line, folder / str(number))
    scenarios, home = {}, describe.RELEASES / release / "scenarios"
    for path in sorted(home.rglob("*.yaml")):
        name = path.relative_to(home).as_posix()
        scenarios[name] = describe.scenario_outcome(release, name)
    return {
        "release": qroute.__version__,
        "modules": describe.modules(),
        "api": describe.api(),
        "mininet": describe.mininet_classes(),
        "commands": describe.commands(),
        "switch": describe.switch_options(),
        "scenario keys": describe.scenario_keys(folder / "schema"),
        "pytest": describe.pytest_plugin(),
        "json": outputs,
        "scenarios": scenarios,
        "overlay": describe.overlay_ports(release, folder / "overlay"),
    }


def without_repeats(snapshot, earlier):
    """Without the sections, and the names of the longest sections, that an earlier one has."""
    for section in ("api", "commands", "json"):
        known = [item for old in earlier for item in old.get(section, {}).items()]
        snapshot[section] = dict(item for item in snapshot[section].items() if item not in known)
    known = [item for old in earlier for item in old.items() if item[0] != "release"]
    return dict(item for item in snapshot.items() if item not in known)


def remove_repeated_folders(release):
    def contents(folder):
        return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}

    for own in list((describe.RELEASES / release).glob("*/")):
        others = set(describe.RELEASES.glob(f"*/{own.name}/")) - {own}
        if contents(own) in map(contents, others):
            shutil.rmtree(own)


def compact(value, indent=""):
    """JSON in which an array, or an object that fits, takes one line."""
    line = json.dumps(value)
    if not isinstance(value, dict) or len(indent + line) <= WIDTH:
        return line
    inner = indent + " "
    items = [f"{inner}{json.dumps(key)}: {compact(item, inner)}" for key, item in value.items()]
    return "{\n" + ",\n".join(items) + f"\n{indent}}}"


def main(release):
    with tempfile.TemporaryDirectory() as scratch:
        record_run(release, Path(scratch, "run"))
        record_sweep(release, Path(scratch, "sweep"))
        snapshot = take_snapshot(release, Path(scratch))
    earlier = [old for number, old in describe.snapshots().items() if int(number) < int(release)]
    snapshot = without_repeats(json.loads(json.dumps(snapshot)), earlier)
    remove_repeated_folders(release)
    (describe.RELEASES / release / "snapshot.json").write_text(compact(snapshot) + "\n")
    print(f"Recorded qroute {qroute.__version__} from {Path(qroute.__file__).parent}")


if __name__ == "__main__":
    main(sys.argv[1])
