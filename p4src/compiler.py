"""The programs that ship with qroute. p4c's output for them is committed, so users need no p4c."""

import json
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from qroute.p4src import p4c
from qroute.p4src.qroute import EXAMPLES, MAIN, SOURCES, STAMP, hash_sources, is_stale
from qroute.support.errors import InputError, at


def build(sources: Path = SOURCES) -> Path:
    """Compile QROUTE into `sources/compiled`, and the examples likewise. Returns that folder."""
    examples = sources / EXAMPLES
    # An example keeps its own lines, for `qroute trace`, but not the paths of this machine.
    _build(examples, sorted(examples.glob("[!.]*.p4")), lambda file: not Path(file).is_absolute())
    return build_qroute(sources)


def build_qroute(sources: Path) -> Path:
    """Compile only QROUTE, or a variant of it, into `sources/compiled`. Returns that folder."""
    return _build(sources, [sources / MAIN], lambda file: False)


def example(name: str) -> Path | None:
    """p4c's JSON for the example of this name, if there is one."""
    folder = SOURCES / EXAMPLES
    if name not in (path.stem for path in folder.glob("*.p4")):
        return None
    if is_stale(folder):
        raise InputError(f"{folder} has changed since it was compiled; run `qroute build`")
    return folder / "compiled" / f"{name}.json"


def _build(sources: Path, programs: Iterable[Path], keeps_lines: Callable[[str], bool]) -> Path:
    outputs = {}
    for program in programs:
        with at(program):
            output = p4c.compile_p4(program)
        outputs[f"{program.stem}.json"] = _with_lines(json.loads(output.bmv2_json), keeps_lines)
        outputs[f"{program.stem}.p4info.json"] = output.p4info
    outputs[STAMP] = {"sources_sha256": hash_sources(sources), "p4c": p4c.version()}
    folder = sources / "compiled"
    folder.mkdir(exist_ok=True)
    for name, content in outputs.items():
        (folder / name).write_text(json.dumps(content, indent=1) + "\n")
    return folder


def _with_lines(node: Any, keeps: Callable[[str], bool]) -> Any:
    """With only the `source_info` of the files that it `keeps`."""
    if isinstance(node, dict):
        return {
            key: _with_lines(value, keeps)
            for key, value in node.items()
            if key != "source_info" or keeps(value["filename"])
        }
    return [_with_lines(item, keeps) for item in node] if isinstance(node, list) else node
