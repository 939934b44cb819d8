"""Opens whatever names a network."""

import dataclasses
import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qroute.model import generators
from qroute.model.formats import graphs, repetita, topohub
from qroute.model.formats.demand_table import read_demands
from qroute.model.formats.detection import read_any
from qroute.model.network import LinkRows
from qroute.model.parsing.options import Options, split_options
from qroute.model.parsing.text import Content, read_content
from qroute.model.parsing.topology import Builder, Topology
from qroute.support.errors import InputError, at
from qroute.support.inputs import exists

_OF_DEMANDS = ("rate_unit", "matrix")  # options that hold for the file of `demands`


class Source:
    """A file, relative to `folder`, a generator or a topohub name; each with any options."""

    def __init__(
        self, text: str, folder: Path = Path(), defaults: Mapping[str, float] | None = None
    ) -> None:
        self.name, self._options = split_options(text, folder, Options(defaults or {}))
        self._folder, self.path = folder, folder / self.name
        self._named: tuple[object, Topology] | None = None
        shape, colon, _ = self.name.partition(":")
        self.is_file = not self.name.startswith(topohub.PREFIX) and not (
            colon and shape in generators.SHAPES
        )

    @functools.cached_property
    def _content(self) -> Content:
        """Read once, since the file may be a pipe."""
        with at(self.path):
            return read_content(self.path, self._options.encoding)

    @property
    def text(self) -> str:
        """The file's text."""
        return self._content.text

    def named_topology(self, text: str, defaults: Mapping[str, float]) -> Topology:
        """One that this file names. The last is kept, since a sweep asks again for every seed."""
        if self._named is None or self._named[0] != (text, defaults):
            self._named = (text, defaults), read_topology(text, self.path.parent, defaults)
        return self._named[1]

    def refuse_options(self, kind: str) -> None:
        """Raise `InputError` if there is any but `encoding`, since this is a file of that kind."""
        if dataclasses.replace(self._options, encoding=None) != Options():
            raise InputError(f"an option does not apply to {kind}")

    def topology(self) -> Topology:
        """Read or generate the network."""
        builder = Builder(self._options, self.path)
        for option in _OF_DEMANDS if self._options.demands else ():
            builder.option(option)
        if self.is_file:
            for note in self._content.notes:
                builder.note(*note)
            with at(self.path, self._content.sheet):
                topology = builder.finish(read_any(self.text, builder))
        elif self.name.startswith(topohub.PREFIX):
            topohub.read_topohub(self.name.removeprefix(topohub.PREFIX), builder)
            topology = builder.finish("topohub")
        else:
            with at(self.name):
                shape, _, parameters = self.name.partition(":")
                generators.generate(shape, parameters, builder)
                topology = builder.finish("generated")
        return self._with_demands(topology)

    def _with_demands(self, topology: Topology) -> Topology:
        source, folder, notes = self._options.demands, self._folder, [*topology.notes]
        if topology.format == "REPETITA":
            sets = [path.name for path in repetita.demands_beside(self.path)]
            if sets and not source:
                source, folder = sets[0], self.path.parent
                if others := sets[1:]:
                    how = f"to read one, add such as ,demands={others[0]}"
                    notes.append(f"sets of demands other than {source} ({how}): {len(others)}")
            elif source in sets and not exists(folder / source):
                folder = self.path.parent
        if not source:
            return topology
        for option in _OF_DEMANDS:
            if value := getattr(self._options, option):
                source = f"{source},{option}={value}"
        if topology.demands:
            notes.append(f"demands of the network's own file, replaced: {len(topology.demands):,}")
        demands, more = read_demands(source, topology.network, folder)
        return dataclasses.replace(topology, demands=demands, notes=notes + more)


def read_topology(
    source: str, folder: Path = Path(), defaults: Mapping[str, float] | None = None
) -> Topology:
    """Open a file, a generator or a topohub name. `defaults` fill in links' attributes."""
    return Source(source, folder, defaults).topology()


def from_objects(given: Any) -> Topology:
    """A networkx graph, or some `Link`s."""
    builder = Builder()
    if not hasattr(given, "is_directed"):
        builder.add_rows(LinkRows.of(given))
        return builder.finish()
    graphs.read_networkx(given, builder)
    return builder.finish("networkx")
