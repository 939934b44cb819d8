"""`qroute build`."""

from qroute.cli import output
from qroute.cli.options import JsonOption


def build(json: JsonOption = False) -> None:
    """Compile QROUTE and the example programs again, after a change. This needs p4c."""
    from qroute.p4src import compiler

    folder = compiler.build().resolve()
    if json:
        output.print_json({"folder": str(folder)})
    else:
        output.say(f"Compiled into {folder}")
