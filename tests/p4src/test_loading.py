"""Opening a user's program."""

import json
import shutil

import pytest
from google.protobuf import json_format, text_format

from qroute import InputError, MachineError
from qroute.controlplane.p4runtime.config import p4info_of
from qroute.p4src import p4c
from qroute.p4src.compiler import example
from qroute.p4src.loading import load_program
from qroute.support import jit
from tests.helpers import write

needs_p4c = pytest.mark.skipif(not shutil.which(p4c.P4C), reason=f"{p4c.P4C} is not on PATH")
SMALLEST = """\
#include <v1model.p4>
#include "port.p4"
struct none_t {}
parser P(packet_in p, out none_t h, inout none_t m, inout standard_metadata_t s) {
    state start { transition accept; }
}
control I(inout none_t h, inout none_t m, inout standard_metadata_t s) {
    /* tables */
    apply { s.egress_spec = PORT; /* applied */ }
}
control E(inout none_t h, inout none_t m, inout standard_metadata_t s) { apply {} }
control C(inout none_t h, inout none_t m) { apply {} }
control D(packet_out p, in none_t h) { apply {} }
V1Switch(P(), C(), I(), E(), C(), D()) main;
"""
FORMS = {
    "r.p4.p4info.txtpb": lambda info: text_format.MessageToString(info).encode(),
    "r_p4rt.txt": lambda info: text_format.MessageToString(info).encode("utf-16"),
    "r.p4info.json": lambda info: json_format.MessageToJson(info).encode("utf-8-sig"),
    "r.p4info.txt": lambda info: with_comment(info).replace("\n", "\r").encode(),
    "r.p4info.txtpb": lambda info: with_comment(info).replace("\n", "\r\n").encode(),
    "r.p4info.bin": lambda info: info.SerializeToString(),
}


def with_comment(info):
    """As p4c writes it."""
    return "# proto-message: p4.config.v1.P4Info\n\n" + text_format.MessageToString(info)


@pytest.fixture
def router(tmp_path):
    return shutil.copy(example("ecmp"), tmp_path / "r.json")


@pytest.fixture
def source(tmp_path, monkeypatch):
    monkeypatch.setattr(jit, "cache_folder", lambda: tmp_path)
    folder = tmp_path / "my $HOME `programs`"
    folder.mkdir()
    write(folder / "port.p4", "#define PORT 3\n")
    return write(folder / "small.p4", SMALLEST)


@pytest.mark.parametrize("name", FORMS)
def test_a_p4info_is_found_and_read_in_any_form(router, name):
    wanted = p4info_of(load_program(example("ecmp")))
    router.with_name(name).write_bytes(FORMS[name](wanted))
    assert p4info_of(load_program(router)) == wanted
    elsewhere = router.with_name(name).rename(router.with_name("other"))
    assert p4info_of(load_program(router, elsewhere)) == wanted


def test_without_a_p4info_names_come_from_the_json(router):
    assert {"Route.routes", "Route.next_hops"} <= load_program(router).schema.tables.keys()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"tables {\n  preamble {\n    colour: 1", "line 3: this is no P4Info: .*colour"),
        (b'{"tables": 5}', "this is no P4Info"),
        (b"\x12\xff\x01", "this is no P4Info"),
        (b'{"tables": ' + b"[" * 5000, "this is no P4Info"),
        (b"\n", "the file is empty"),
        (b"# only a comment\n", "this is no P4Info: it describes nothing"),
        (b"#\r\rtabels {}\r", "line 3: .*tabels"),
    ],
    ids=range(7),
)
def test_a_damaged_p4info_is_named(router, content, message):
    router.with_suffix(".p4info").write_bytes(content)
    with pytest.raises(InputError, match=rf"r\.p4info: {message}"):
        load_program(router)


def test_what_is_no_program_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"gone\.json: No such file"):
        load_program(tmp_path / "gone.json")
    with pytest.raises(InputError, match=r"a program is a \.p4 file, or the \.json"):
        load_program(write(tmp_path / "notes.txt", "text"))
    with pytest.raises(InputError, match=r"cut\.json"):
        load_program(write(tmp_path / "cut.json", example("ecmp").read_text()[:500]))


def test_a_name_that_p4cs_shell_would_expand_is_refused(tmp_path):
    with pytest.raises(InputError, match="p4c cannot take this file's name"):
        load_program(write(tmp_path / "$(true).p4", SMALLEST))


def test_source_needs_p4c(source, monkeypatch):
    monkeypatch.setenv("PATH", "")
    with pytest.raises(MachineError, match="p4c-bm2-ss is not on PATH; install p4c"):
        load_program(source)


@needs_p4c
def test_p4c_runs_again_only_when_it_must(source, tmp_path, monkeypatch):
    first, compiled = load_program(source), []
    assert '"filename" : "small.p4"' in first.bmv2_json.decode()
    output = p4c.compile_cached(source)
    monkeypatch.setattr(p4c, "compile_p4", lambda path: compiled.append(path) or output)
    assert load_program(source).bmv2_json == first.bmv2_json
    assert compiled == []

    [kept] = (tmp_path / "programs").iterdir()
    kept.write_bytes(kept.read_bytes().replace(b"0x0003", b"0x0004"))
    assert load_program(source).bmv2_json == first.bmv2_json
    assert len(compiled) == 1
    write(source.with_name("port.p4"), "#define PORT 5\n")
    load_program(source)
    load_program(source)
    assert len(compiled) == 2


@needs_p4c
def test_p4cs_errors_are_shown(source):
    write(source, SMALLEST.replace("s.egress_spec", "s.exit_port"))
    with pytest.raises(InputError, match=r"(?s)small\.p4: p4c refused it:.*p4\(9\).*exit_port"):
        load_program(source)
    source.with_name("port.p4").unlink()
    with pytest.raises(InputError, match=r"port\.p4: No such file"):
        load_program(source)


@needs_p4c
def test_a_program_that_p4runtime_cannot_describe_still_loads(source, caplog):
    tables = "@id(1) table t { actions = { NoAction; } } @id(1) table u { actions = { NoAction; } }"
    text = SMALLEST.replace("/* tables */", tables)
    write(source, text.replace("/* applied */", "t.apply(); u.apply();"))
    program = load_program(source)
    assert "p4c makes no P4Info" in caplog.text
    assert {"I.t", "I.u"} <= program.schema.tables.keys()
    assert json.loads(program.bmv2_json)["program"] == "small.p4"
