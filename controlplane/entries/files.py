"""Opens a file of entries, in either format."""

import functools
from pathlib import Path
from typing import Any

from qroute.controlplane.entries.commands import read_commands
from qroute.controlplane.entries.names import Names
from qroute.controlplane.entries.runtime_json import read_runtime_json
from qroute.controlplane.entries.updates import Update
from qroute.model.parsing.text import read_text
from qroute.model.parsing.trees import expect, parse_json
from qroute.support.errors import at
from qroute.support.progress import log


class EntriesFile:
    """The tutorials' JSON or `simple_switch_CLI`'s commands. Errors name the file and the place."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with at(path):
            self._text = read_text(path)

    @functools.cached_property
    def _json(self) -> dict[str, Any] | None:
        if self.path.suffix.lower() != ".json" and not self._text.lstrip().startswith(("{", "[")):
            return None
        return expect(parse_json(self._text), dict, "the top level")

    def program_name(self) -> str | None:
        """The compiled program that it says it is for."""
        with at(self.path):
            named = self._json and self._json.get("bmv2_json")
            return expect(named, str, "bmv2_json") if named else None

    def updates(self, names: Names) -> list[Update]:
        """What it writes to an empty switch."""
        with at(self.path):
            if self._json is not None:
                updates = read_runtime_json(self._json, names)
            else:
                updates, notes = read_commands(self._text, names)
                for note in notes:
                    log.warning("%s: %s", self.path.name, note)
        return [Update(f"{self.path}: {place}", message) for place, message in updates]
