"""The layout that docs/architecture.md describes."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

from qroute.p4src.qroute import qroute_program
from qroute.testbed.schemes.qroute.counters import QrouteCounters

ROOT = Path(__file__).parent.parent
LAYERS = ["support", "p4src", "model", "controlplane", "traffic", "testbed", "switch"]
LAYERS += ["scenarios", "overlay", "qroute"]
# All that knows QROUTE's program, header, planner or controller.
QROUTE = re.compile(
    r"p4src\.(qroute|compiler|headers|needs|variant)|controlplane\.(planner|controller)\b"
    r"|traffic\.layers|(testbed|scenarios)\.schemes\.qroute"
    r"|overlay\.|qroute\.cli\.tools\.dissector"
)
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for layer in LAYERS
    for path in (ROOT / layer).rglob("*.py")
}


def imports_of(path):
    """The modules of qroute that a file imports, even in a function or only for types."""
    names = set()
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
        elif isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
    ours = {name for name in names if name.startswith("qroute.")}
    return (ours | {name.removeprefix("qroute.") for name in ours}) & FILES.keys()


IMPORTS = {module: imports_of(path) for module, path in FILES.items()}


def reached_from(module):
    found = [module]
    for name in found:
        found += IMPORTS[name] - set(found)
    return found


def test_imports_point_one_way():
    assert sum(map(len, IMPORTS.values())) > 500
    for module, imported in IMPORTS.items():
        allowed = LAYERS[: LAYERS.index(module.partition(".")[0]) + 1]
        assert [name for name in imported if name.partition(".")[0] not in allowed] == [], module


def test_there_is_no_import_circle():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(FILES)


def test_the_testbed_and_traffic_reach_qroute_only_through_the_seam():
    folders = ("testbed", "traffic", "switch")
    generic = [m for m in FILES if m.startswith(folders) and not QROUTE.match(m)]
    assert len(generic) > 50
    for module in generic:
        assert list(filter(QROUTE.match, reached_from(module))) == [], module


def words_in(path):
    """The names and the text that a file's code uses, without its comments and docstrings."""
    nodes = list(ast.walk(ast.parse(path.read_text())))
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    for node in (node for node in nodes if node not in docstrings):
        for field in ("id", "attr", "name", "arg", "value"):
            if isinstance(word := getattr(node, field, None), str):
                yield word


def knowers(pattern):
    """The modules that use such a word."""
    return {m for m, path in FILES.items() if any(re.search(pattern, w) for w in words_in(path))}


def test_only_qroute_knows_a_probe_its_counters_or_its_headers_size():
    counters = {*qroute_program().schema.counters, *QrouteCounters.__annotations__}
    counters -= {"drops", "draws", "received", "repaired", "to_host"}  # plain words elsewhere too
    secrets = {
        "probe": r"(?i)(?<!bdp_)probe|heartbeat",  # gRPC has an option of that name
        "counter": rf"^({'|'.join(counters)})$",
    }
    knowing = {secret: knowers(pattern) for secret, pattern in secrets.items()}
    knowing["probe"].remove("model.formats.atlas")  # which reads RIPE Atlas's probes
    # The header's sizes stand only in the compiled program, and are read only through this module.
    reads_header = re.compile(r"p4src\.headers|variant\.headers")
    knowing["header"] = {m for m, path in FILES.items() if reads_header.search(path.read_text())}
    for secret, modules in knowing.items():
        assert any(map(QROUTE.match, modules)), secret
        assert [module for module in modules if not QROUTE.match(module)] == [], secret


@pytest.mark.parametrize("package", ["testbed.engine", "testbed.links"])
def test_the_engine_and_the_links_do_not_even_know_the_seam(package):
    for module in (name for name in FILES if name.startswith(package)):
        assert not {"testbed.scheme", "testbed.layout"} & set(reached_from(module)), module
        assert "QROUTE" not in FILES[module].read_text(), module


def test_a_scenario_and_its_runner_do_not_know_which_scheme_they_hold():
    for module in ("scenarios.scenario", "scenarios.runner", "scenarios.sweep.worker"):
        assert [name for name in IMPORTS[module] if ".schemes." in name] == [], module
        assert not any(map(QROUTE.match, IMPORTS[module])), module


def test_the_report_imports_nothing_of_qroute():
    assert not any(map(QROUTE.match, IMPORTS["qroute.report.page"]))


def test_every_array_in_a_named_tuple_states_its_shape():
    fields = [
        (module, line)
        for module, path in FILES.items()
        for body in re.findall(r"\(NamedTuple\):\n((?:    .*\n|\n)*)", path.read_text())
        for line in re.findall(r"^    \w+: NDArray.*", body, re.MULTILINE)
    ]
    assert len(fields) > 150
    assert [field for field in fields if "  # (" not in field[1]] == []


def test_the_files_that_the_manual_names_exist():
    named = re.findall(r"`(\w+/[\w/.]+)`", (ROOT / "docs" / "architecture.md").read_text())
    assert len(named) > 20
    assert [name for name in named if not (ROOT / name).exists()] == []
