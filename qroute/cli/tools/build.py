"""`qroute build`."""

from typing import Annotated

import typer

from qroute.cli import options, output


def build(
    json: options.Json = False,
    variant: Annotated[
        str | None, typer.Argument(metavar="FOLDER", help="Only this variant of QROUTE.")
    ] = None,
) -> None:
    """Compile QROUTE and the example programs again, or a variant. This needs p4c.

    A variant that is built runs on machines without p4c too.
    """
    from qroute.p4src import compiler
    from qroute.p4src.variant import find_sources, load_variant

    if variant is None:
        folder = compiler.build().resolve()
    else:
        sources = find_sources(variant)
        folder = compiler.build_qroute(sources).resolve()
        load_variant(sources)  # refuses what the controller cannot work with
    output.print_either(json, {"folder": str(folder)}, f"Compiled into {folder}")
