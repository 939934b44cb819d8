import json
import shutil

import pytest

import qroute
from qroute import InputError
from qroute.controlplane.controller import tables
from qroute.p4src import compiler, p4c
from qroute.p4src.qroute import JSON, P4INFO, SOURCES, STAMP, hash_sources, is_stale, qroute_program
from tests.helpers import require_program

STAMPED = json.loads((SOURCES / "compiled" / STAMP).read_text())


def test_the_committed_output_is_of_these_sources():
    assert STAMPED["sources_sha256"] == hash_sources(), "run `qroute build`"
    assert not is_stale(SOURCES / "examples"), "run `qroute build`"
    assert b'"filename": "/' not in compiler.example("ecmp").read_bytes()
    assert b"source_info" not in qroute_program().bmv2_json


def test_p4c_has_not_written_an_expression_out_over_and_over():
    """Every switch parses the JSON as it starts."""
    assert len(qroute_program().bmv2_json) < 1 << 20


def test_an_edited_source_is_refused_until_it_is_compiled(tmp_path, monkeypatch):
    sources = shutil.copytree(SOURCES, tmp_path / "p4")
    sizes = sources / "include" / "sizes.p4"
    sizes.write_bytes(sizes.read_bytes().replace(b"\n", b"\r\n"))
    assert not is_stale(sources)
    sizes.write_text(sizes.read_text().replace("65536", "99999"))
    monkeypatch.setattr(tables, "is_stale", lambda: is_stale(sources))
    tables.table.cache_clear()
    with pytest.raises(InputError, match="changed since they were compiled; run `qroute build`"):
        qroute.start("line:2", backend="sim")


def test_p4c_gives_the_committed_output(tmp_path):
    require_program(p4c.P4C)
    built = compiler.build(
        shutil.copytree(SOURCES, tmp_path / "p4", ignore=lambda *_: ["compiled"])
    )
    if json.loads((built / STAMP).read_text()) != STAMPED:
        pytest.skip("the committed output is from another version of p4c")
    for name in (JSON, P4INFO):
        assert (built / name).read_bytes() == (SOURCES / "compiled" / name).read_bytes()
    for committed in (SOURCES / "examples" / "compiled").iterdir():
        again = built.parent / committed.relative_to(SOURCES)
        assert again.read_bytes() == committed.read_bytes()


def test_an_edited_example_is_refused_and_leaves_qroute_fresh(tmp_path, monkeypatch):
    sources = shutil.copytree(SOURCES, tmp_path / "p4")
    with (sources / "examples" / "ecmp.p4").open("a") as file:
        file.write("// edited\n")
    monkeypatch.setattr(compiler, "SOURCES", sources)
    assert not is_stale(sources)
    with pytest.raises(InputError, match="has changed since it was compiled; run `qroute build`"):
        compiler.example("ecmp")
