"""No reader of JSON or YAML keeps one of two values that have the same key."""

import json
import random

import pytest

from qroute import InputError
from qroute.controlplane.entries.files import EntriesFile
from qroute.model.sources import read_topology
from qroute.overlay.switch_map import read_map
from qroute.p4src.compiler import example
from qroute.p4src.loading import load_program
from qroute.report.sweep_folder import load_sweep
from qroute.scenarios.loader import load_scenario
from qroute.scenarios.results.run_folder import load_run
from qroute.support import strict_json
from tests.helpers import write


def topology(path):
    return read_topology(str(path))


def p4info(path):
    return load_program(example("ecmp"), path)


def entries(path):
    return EntriesFile(path).program_name()


# By the file's name: its reader, the key, and its text.
FILES = {
    "entries.json": (entries, "table_entries", '{"table_entries": [{}],\n"table_entries": []}'),
    "graph.json": (topology, "id", '{"nodes": [{"id": 1, "id": 2}], "links": []}'),
    "topology.json": (topology, "s1", '{"switches": {"s1": {}, "s1": {}}, "links": []}'),
    "atlas.json": (topology, "avg", '[{"type": "ping", "prb_id": 1, "avg": 1, "avg": 2}]'),
    "program.json": (load_program, "pipelines", '{"pipelines": [], "pipelines": []}'),
    "p4info.json": (p4info, "tables", '{"tables": [{}], "tables": []}'),
    "result.json": (load_run, "flows", '{"version": 1, "flows": [], "flows": []}'),
    "sweep.json": (lambda path: load_sweep(path.parent), "seeds", '{"seeds": [], "seeds": []}'),
    "scenario.yaml": (load_scenario, "flows", "topology: line:2\nflows: []\n'flows': []\n"),
    "map.yaml": (read_map, "a", "switches:\n  a: {}\n  a: {}\n"),
    "lab.clab.yml": (topology, "r1", "topology:\n  nodes:\n    r1: {}\n    r1: {}\n"),
}


@pytest.mark.parametrize("name", FILES)
def test_a_repeated_key_is_refused_by_name(name, tmp_path):
    read, key, text = FILES[name]
    with pytest.raises(InputError, match=rf"{name}: .*key '?{key}\b"):
        read(write(tmp_path / name, text))


def test_both_places_are_named_whatever_the_strings_between_them_hold():
    draw = random.Random(1)
    for _ in range(200):
        noise = ["".join(draw.choices('{}":\\,k ', k=6)) for _ in range(draw.randrange(4))]
        between = [json.dumps({f"{i}{text}": {"k": text}})[1:-1] for i, text in enumerate(noise)]
        lines = ['{"other": {"k": 0}', '"k": 1', *between, '"\\u006b": 2}']
        with pytest.raises(json.JSONDecodeError, match=r"'k' .* first on line 2") as refusal:
            strict_json.loads(",\n".join(lines))
        assert refusal.value.lineno == len(lines)
        sound = ",\n".join(lines[:-1]) + "}"
        assert strict_json.loads(sound.encode("utf-16")) == json.loads(sound)
