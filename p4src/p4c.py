"""Runs p4c, and keeps what it makes of users' programs."""

import contextlib
import hashlib
import json
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

from qroute.support.errors import InputError, MachineError
from qroute.support.progress import log

P4C = "p4c-bm2-ss"
P4C_HELP = "install p4c: https://github.com/p4lang/p4c#getting-started"
_TIMEOUT_S = 900
# p4c hands the file's name to a shell, to run the preprocessor.
_SAFE_NAME = re.compile(r"\w[\w .+,=@-]*")


class Output(NamedTuple):
    """What p4c makes of a program."""

    bmv2_json: str
    p4info: dict[str, Any] | None  # None for a program that P4Runtime cannot describe


def version() -> str:
    """Such as `1.2.4.0`."""
    asked = subprocess.run([_executable(), "--version"], capture_output=True, text=True)
    words = (asked.stdout + asked.stderr).split()
    return words[words.index("Version") + 1]


def compile_p4(source: Path) -> Output:
    """Raises `InputError` with p4c's own errors, and `MachineError` if there is no p4c."""
    with tempfile.TemporaryDirectory() as scratch:
        pipeline, p4info = Path(scratch, "program.json"), Path(scratch, "p4info.json")
        done = _run(source, "-o", str(pipeline), "--p4runtime-files", str(p4info))
        described = not done.returncode and p4info.exists()
        if not described:
            _check(_run(source, "-o", str(pipeline)))
        if not pipeline.exists():
            raise InputError(f"p4c made nothing of it; is there a `main`?\n{done.stderr}".strip())
        if not described:
            log.warning("%s: p4c makes no P4Info of it, so names come from its JSON", source.name)
        elif done.stderr.strip():
            log.warning("%s: p4c warns:\n%s", source.name, done.stderr.strip())
        return Output(
            pipeline.read_text("utf-8", "replace"),
            json.loads(p4info.read_bytes()) if described else None,
        )


def compile_cached(source: Path) -> Output:
    """As `compile_p4`, but only once for the same text, included files and p4c."""
    from qroute.support.jit import cache_folder  # it imports Numba, which is slow

    key = _key(source)
    kept = cache_folder() / "programs" / key
    with contextlib.suppress(OSError):
        checksum, _, content = kept.read_bytes().partition(b"\n")
        if checksum == _checksum(content):
            return Output(*json.loads(content))
    log.info("Compiling %s with p4c", source.name)
    output = compile_p4(source)
    if _key(source) == key:  # else it was edited meanwhile
        content = json.dumps(output).encode()
        with contextlib.suppress(OSError):  # a full disk costs only the next compilation
            kept.parent.mkdir(exist_ok=True)
            with tempfile.NamedTemporaryFile(dir=kept.parent, delete=False) as file:
                file.write(_checksum(content) + b"\n" + content)
            os.replace(file.name, kept)
    return output


def _checksum(content: bytes) -> bytes:
    return hashlib.sha256(content).hexdigest().encode()


def _key(source: Path) -> str:
    """The preprocessor's output has all that the program includes, with files' names and lines."""
    done = _run(source, "-E")  # its exit status is 1 even when all is well
    compiler = Path(_executable()).resolve()
    identity = compiler, compiler.stat().st_size, compiler.stat().st_mtime_ns
    return _checksum(f"{identity}\n{done.stderr}\n{done.stdout}".encode()).decode()


def _executable() -> str:
    if not (found := shutil.which(P4C)):
        raise MachineError(f"{P4C} is not on PATH; {P4C_HELP}")
    return os.path.abspath(found)


def _run(source: Path, *options: str) -> subprocess.CompletedProcess[str]:
    """In the program's folder, so that neither the output nor a shell gets that folder's name."""
    if not _SAFE_NAME.fullmatch(source.name):
        raise InputError("p4c cannot take this file's name; use letters, digits and . _ -")
    try:
        return subprocess.run(
            [_executable(), *options, source.name],
            cwd=source.parent,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            errors="replace",
            timeout=_TIMEOUT_S,
        )
    except subprocess.TimeoutExpired:
        raise MachineError(f"p4c did not finish {source} in {_TIMEOUT_S} s") from None


def _check(done: subprocess.CompletedProcess[str]) -> None:
    if done.returncode:
        said = done.stderr.strip() or f"it ended with status {done.returncode}"
        raise InputError(f"p4c refused it:\n{said}")
