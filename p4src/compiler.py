"""Runs p4c."""

import json
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from qroute.p4src.qroute import JSON, MAIN, P4INFO, SOURCES, STAMP, hash_sources
from qroute.support.errors import InputError, MachineError

P4C = "p4c-bm2-ss"
P4C_HELP = "install p4c: https://github.com/p4lang/p4c#getting-started"


def build(sources: Path = SOURCES) -> Path:
    """Compile `sources/qroute.p4` into `sources/compiled`, and return that folder."""
    if not shutil.which(P4C):
        raise MachineError(f"{P4C} is not on PATH; {P4C_HELP}")
    with tempfile.TemporaryDirectory() as scratch:
        pipeline, p4info = Path(scratch, JSON), Path(scratch, P4INFO)
        command = [P4C, MAIN, "-o", str(pipeline), "--p4runtime-files", str(p4info)]
        done = subprocess.run(command, cwd=sources, capture_output=True, text=True)
        if done.returncode:
            raise InputError(f"p4c refused {sources / MAIN}:\n{done.stderr.strip()}")
        outputs = {JSON: _without_sources(json.loads(pipeline.read_text()))}
        outputs[P4INFO] = json.loads(p4info.read_text())
    asked = subprocess.run([P4C, "--version"], capture_output=True, text=True)
    version = (asked.stdout + asked.stderr).split()
    outputs[STAMP] = {
        "sources_sha256": hash_sources(sources),
        "p4c": version[version.index("Version") + 1],
    }
    folder = sources / "compiled"
    folder.mkdir(exist_ok=True)
    for name, content in outputs.items():
        (folder / name).write_text(json.dumps(content, indent=1) + "\n")
    return folder


def _without_sources(node: Any) -> Any:
    """`source_info` names the paths of the machine that ran p4c."""
    if isinstance(node, dict):
        return {key: _without_sources(v) for key, v in node.items() if key != "source_info"}
    return [_without_sources(item) for item in node] if isinstance(node, list) else node
