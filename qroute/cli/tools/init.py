"""`qroute init`."""

from pathlib import Path
from typing import Annotated

import typer

from qroute.cli import options, output
from qroute.cli.tools.schema import schema_text
from qroute.support.errors import InputError

ASSETS = Path(__file__).parents[2] / "assets"


def init(
    folder: Annotated[Path, typer.Argument(help="By default, the current one.")] = Path(),
    json: options.Json = False,
) -> None:
    """Write a topology, a scenario and a pytest file that pass, to change into your own."""
    from qroute.model.writers import make_folder, save

    files = {
        folder / source.name.removesuffix(".txt"): source.read_text()
        for source in sorted((ASSETS / "starter").iterdir())
    }
    files[folder / "scenario.schema.json"] = schema_text()
    for path in filter(Path.exists, files):
        raise InputError(f"{path}: it is there already; name another folder")
    make_folder(folder)
    for path, text in files.items():
        save(path, text)
    advice = "\nThere, run: qroute run scenario.yaml\nor: pytest"
    output.print_either(
        json, {"files": list(map(str, files))}, f"Wrote {', '.join(map(str, files))}", advice
    )
