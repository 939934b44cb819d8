"""Opens whatever names a network."""

from collections.abc import Mapping
from pathlib import Path

from qroute.controlplane.errors import InputError
from qroute.controlplane.readers import generators, hub
from qroute.controlplane.readers.link_table import read_link_table
from qroute.controlplane.readers.text import read_text
from qroute.controlplane.readers.topology import Builder, Topology


def read_topology(
    source: str, folder: Path = Path(), defaults: Mapping[str, float] | None = None
) -> Topology:
    """`source` is a file, relative to `folder`, a generator or a topohub name."""
    builder = Builder(defaults or {})
    if source.startswith(hub.PREFIX):
        hub.read_topohub(source.removeprefix(hub.PREFIX), builder)
        return builder.finish()
    shape, colon, parameters = source.partition(":")
    if colon and shape in generators.SHAPES:
        try:
            generators.generate(shape, parameters, builder)
        except InputError as error:
            raise error.at(source) from None
        return builder.finish()
    try:
        read_link_table(read_text(folder / source), builder)
        return builder.finish()
    except InputError as error:
        raise error.at(folder / source) from None
