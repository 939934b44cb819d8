"""Opens a user's program: P4 source, or p4c's JSON and P4Info."""

import json
import re
from pathlib import Path
from typing import Any

from qroute.p4src import p4c
from qroute.p4src.program import Program
from qroute.support.errors import InputError, at
from qroute.support.inputs import read_once

MAX_BYTES = 256 << 20
# What follows the program's name in that of its P4Info: p4c's driver, the tutorials, p4-utils.
_P4INFO_ENDINGS = [
    *(
        f"{infix}.p4info{form}"
        for infix in ("", ".p4")
        for form in (".txtpb", ".txt", ".pb.txt", ".json", ".bin", ".binpb", ".pb", "")
    ),
    "_p4rt.txt",
    "_p4info.txt",
]
_NOT_IN_TEXT = re.compile(r"[\x00-\x08\x0e-\x19]")


@read_once
def load_program(source: Path, p4info: Path | None = None) -> Program:
    """A `.p4` file, which p4c compiles, or p4c's `.json` for BMv2.

    A JSON's P4Info may be text, JSON or binary. If none is given or lies beside it, names come
    from the JSON itself. Raises `InputError` with the file and the cause.
    """
    with at(source):
        content = _read(source)
        if source.suffix.lower() != ".json":
            return _compiled(source, p4info)
        bmv2_json = _as_text(content).encode()
    p4info = p4info or _p4info_beside(source)
    with at(p4info):
        described = _parse_p4info(_read(p4info)) if p4info else None
    with at(f"{source}, with {p4info.name}" if p4info else source):
        return Program(bmv2_json, described)


def _compiled(source: Path, p4info: Path | None) -> Program:
    if source.suffix.lower() not in (".p4", ".p4_16", ".p4i"):
        raise InputError("a program is a .p4 file, or the .json that p4c makes of one")
    if p4info:
        raise InputError("a P4Info goes only with p4c's .json; p4c makes this file's own")
    output = p4c.compile_cached(source)
    return Program(output.bmv2_json.encode(), output.p4info)


def _p4info_beside(source: Path) -> Path | None:
    names = [source.stem + ending for ending in _P4INFO_ENDINGS]
    if source.stem == "bmv2":  # as ONOS and Stratum name the two
        names.append("p4info.txt")
    present = {path.name for path in source.parent.iterdir()}
    return next((source.with_name(name) for name in names if name in present), None)


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(getattr(error, "strerror", None) or str(error)) from None
    if len(content) > MAX_BYTES:
        raise InputError(f"the file is too large; the limit is {MAX_BYTES >> 20} MiB")
    if not content.strip():
        raise InputError("the file is empty")
    return content


def _as_text(content: bytes) -> str:
    """Windows' tools save UTF-16, or put a byte-order mark first."""
    return content.decode(json.detect_encoding(content), "replace")


def _parse_p4info(content: bytes) -> dict[str, Any]:
    """As protobuf's JSON, whichever form it was in."""
    from finsy.proto import p4i  # slow to import, and p4c's own output needs none of it
    from google.protobuf import json_format, message, text_format

    # To protobuf only LF ends a line, so with CR the first comment would hide the whole file.
    p4info, text = p4i.P4Info(), re.sub(r"\r\n?", "\n", _as_text(content))
    try:
        if _NOT_IN_TEXT.search(text):
            p4info.ParseFromString(content)
        elif text.lstrip().startswith("{"):
            json_format.Parse(text, p4info)
        else:
            text_format.Parse(text, p4info)
        described: dict[str, Any] = json_format.MessageToDict(p4info)
    except text_format.ParseError as error:
        cause = str(error).partition(" : ")[2] or str(error)
        raise InputError(f"line {error.GetLine() or 1}: this is no P4Info: {cause[:200]}") from None
    except (json_format.Error, message.Error, RecursionError, TypeError, ValueError) as error:
        raise InputError(f"this is no P4Info: {str(error).splitlines()[0][:200]}") from None
    if not described:
        raise InputError("this is no P4Info: it describes nothing")
    return described
