"""`qroute shell`."""

from typing import Annotated

import typer


def shell(
    router: Annotated[str, typer.Argument(help="A router's name, or its id at the prompt.")],
    run: Annotated[str | None, typer.Option(help="The run's id, if several are up.")] = None,
) -> None:
    """Attach p4runtime-shell to a router of a running network, to read its tables."""
    from qroute.testbed.console import attach_shell

    attach_shell(router, run)
