"""A user's own copy of QROUTE's P4: how it is made, and how it is opened.

A copy is a folder that has `p4src`, laid out as the shipped one is. Its `compiled` folder serves
for as long as the sources are unchanged. After that, p4c compiles them as they are loaded.
"""

import json
import re
import shutil
from pathlib import Path

from qroute.p4src import p4c
from qroute.p4src.headers import Headers
from qroute.p4src.loading import load_program
from qroute.p4src.needs import counts_its_drops, lacks, moved_constants
from qroute.p4src.program import Program, well_formed
from qroute.p4src.qroute import (
    JSON,
    MAIN,
    P4INFO,
    SOURCES,
    STAMP,
    Variant,
    hash_sources,
    read_constants,
    reasons_among,
    shipped,
    source_files,
)
from qroute.support.errors import InputError, MachineError, at
from qroute.support.inputs import is_file, read_once

SHIPPED = "qroute"  # names the shipped program, where a variant could stand
ORIGIN, ORIGIN_VERSION = "origin.json", 1  # marks a copy, and says what it was made from
_INCLUDE = re.compile(rb'^[ \t]*#[ \t]*include[ \t]*"([^"\n]+)"', re.MULTILINE)
_MOST_LISTED = 12


def copy_out(folder: Path) -> Path:
    """Copy the shipped P4, with p4c's output for it, into `folder/p4src`. Returns that."""
    target = folder / "p4src"
    if target.exists():
        raise InputError(f"{target}: it is there already; name another folder")
    compiled = [SOURCES / "compiled" / name for name in (JSON, P4INFO, STAMP)]
    origin = {"version": ORIGIN_VERSION, "sources_sha256": hash_sources()}
    try:
        for path in [*source_files(SOURCES), *compiled]:
            copy = target / path.relative_to(SOURCES)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, copy)
        (target / ORIGIN).write_text(json.dumps(origin, indent=1) + "\n")
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}") from None
    return target


def sources_at(path: Path) -> Path | None:
    """The folder of a variant's qroute.p4, if `path` names a variant.

    That is the folder itself, or the one above it. In a copy that `copy_out` made, it may also be
    qroute.p4 or p4c's JSON; any other file is a program like any other.
    """
    for folder in (path / "p4src", path):
        if is_file(folder / MAIN):
            return folder
    folder = path.parent.parent if path.parts[-2:] == ("compiled", JSON) else path.parent
    is_main = path in (folder / MAIN, folder / "compiled" / JSON)
    return folder if is_main and is_file(folder / ORIGIN) else None


def find_sources(name: str | Path) -> Path:
    """As `sources_at`, for what can only be a variant or `qroute`. Raises `InputError`."""
    if found := sources_at(Path(name)) or (SOURCES if name == SHIPPED else None):
        return found
    raise InputError(f"{name} is no folder with p4src/{MAIN}; make one with `qroute variant`")


@read_once
def load_variant(sources: Path) -> Variant:
    """The variant whose qroute.p4 is in this folder, compiled and checked.

    Raises `InputError` with all that the controller needs and it lacks; `MachineError` if it must
    be compiled and there is no p4c.
    """
    if sources.resolve() == SOURCES.resolve():
        return shipped()
    try:
        constants, (program, build) = read_constants(sources), _compiled(sources)
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}") from None
    with at(sources):
        with well_formed("p4c's JSON"):
            faults = lacks(program) + moved_constants(constants, program)
        if faults:
            raise InputError(_refusal(faults, sources))
    reasons = shipped().drop_reasons | reasons_among(constants)
    headers, is_counted = Headers.of(program.json), counts_its_drops(program)
    return Variant(headers, reasons, build, sources, program, is_counted)


def _compiled(sources: Path) -> tuple[Program, dict[str, str]]:
    """The program, and what `Variant.build` says of it."""
    compiled, sha256 = sources / "compiled", hash_sources(sources)
    stamp = _read_record(compiled / STAMP)
    is_whole = (compiled / JSON).is_file() and (compiled / P4INFO).is_file()
    if is_whole and stamp.get("sources_sha256") == sha256 and _includes_only_its_own(sources):
        return load_program(compiled / JSON, compiled / P4INFO), stamp
    try:
        return load_program(sources / MAIN), {"sources_sha256": sha256, "p4c": p4c.version()}
    except MachineError as error:
        mend = f"or run `qroute build {sources}` on a machine that has it, and copy the folder here"
        raise MachineError(f"{sources} must be compiled, but {error}; {mend}") from None


def _includes_only_its_own(sources: Path) -> bool:
    """Otherwise the hash of its sources could miss a change."""
    files = {path.resolve() for path in source_files(sources)}
    return all(
        (path.parent / name.decode(errors="replace")).resolve() in files
        for path in files
        for name in _INCLUDE.findall(path.read_bytes())
    )


def _read_record(path: Path) -> dict[str, str]:
    """One of qroute's own small files. If it is missing or damaged, it says nothing."""
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, TypeError, ValueError):
        return {}


def _refusal(faults: list[str], sources: Path) -> str:
    lines = ["QROUTE's controller cannot work with this variant:"]
    lines += [f"  {fault}" for fault in faults[:_MOST_LISTED]]
    if len(faults) > _MOST_LISTED:
        lines.append(f"  and {len(faults) - _MOST_LISTED} more")
    origin = _read_record(sources / ORIGIN).get("sources_sha256")
    if origin != hash_sources():
        lines.append(
            f"It {'was' if origin else 'may have been'} copied from another release of qroute. "
            "Make a new copy with `qroute variant FOLDER`, and make your changes again there."
        )
    return "\n".join(lines)
