"""The `qroute` command."""

import atexit
import gc
import os
import signal
import sys
from typing import Annotated

import typer

import qroute
from qroute.cli import output
from qroute.cli.routing import admit, algorithms, path, plan, reserve, topo, trace, verify
from qroute.cli.running import control, demo, figure, report, run, shell, stf, study, sweep, up
from qroute.cli.tools import build, dissector, doctor, init, schema
from qroute.support.errors import QrouteError

app = typer.Typer(no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    *(demo.demo, init.init, run.run, report.report, up.up, shell.shell, control.control),
    *(sweep.sweep, figure.figure, stf.stf),
    *(plan.plan, trace.trace, verify.verify, topo.topo),
    *(path.path, algorithms.algorithms, admit.admit, reserve.reserve, study.study),
    *(doctor.doctor, build.build, schema.schema, dissector.dissector),
):
    app.command(cls=trace.TraceCommand if command is trace.trace else None)(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"qroute {qroute.__version__}")
        raise typer.Exit


@app.callback()
def options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """A P4 testbed for QoS routing.

    Exit status: 0 success; 1 an expectation failed, or there is no route; 2 bad input; 3 this
    machine could not run it, or could not keep time.
    """


def _keep_named_command() -> None:
    """Typer would first build every command's parser, and not only that of the one to run."""
    for info in app.registered_commands:
        if info.callback and sys.argv[1:2] == [info.callback.__name__]:
            app.registered_commands = [info]


def main() -> None:
    """Run a command. Errors become a message and an exit status."""
    gc.set_threshold(300_000)  # imports make many objects and little garbage
    atexit.register(gc.freeze)  # or Python would search all of them for garbage as it ends
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    _keep_named_command()
    output.outlive_readers()
    output.show_progress()
    try:
        app(prog_name="qroute")
    except QrouteError as error:
        output.complain(error)
        sys.exit(error.exit_status)
    except MemoryError:
        output.complain("this machine ran out of memory")
        sys.exit(3)
    except OSError as error:
        output.complain(f"{error.filename}: {error.strerror}" if error.filename else error)
        sys.exit(3)
