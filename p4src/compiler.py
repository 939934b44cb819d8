"""Compiles the programs that ship with qroute, whose output is committed."""

import json
from pathlib import Path
from typing import Any

from qroute.p4src import p4c
from qroute.p4src.qroute import JSON, MAIN, P4INFO, SOURCES, STAMP, hash_sources
from qroute.support.errors import at


def build(sources: Path = SOURCES) -> Path:
    """Compile `sources/qroute.p4` into `sources/compiled`, and return that folder."""
    with at(sources / MAIN):
        output = p4c.compile_p4(sources / MAIN)
    outputs = {JSON: _without_sources(json.loads(output.bmv2_json)), P4INFO: output.p4info}
    outputs[STAMP] = {"sources_sha256": hash_sources(sources), "p4c": p4c.version()}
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
