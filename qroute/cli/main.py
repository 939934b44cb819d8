"""The `qroute` command."""

import sys
from typing import Annotated

import typer

import qroute
from qroute.cli import output, router
from qroute.cli.routing import admit, algorithms, path, plan, reserve, topo, trace, verify
from qroute.cli.running import control, demo, figure, report, run, shell, stf, study, sweep, up
from qroute.cli.tools import build, dissector, doctor, init, schema, variant

app = typer.Typer(no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    *(demo.demo, init.init, run.run, report.report, up.up, shell.shell, control.control),
    *(router.router, sweep.sweep, figure.figure, stf.stf),
    *(plan.plan, trace.trace, verify.verify, topo.topo),
    *(path.path, algorithms.algorithms, admit.admit, reserve.reserve, study.study),
    *(doctor.doctor, variant.variant, build.build, schema.schema, dissector.dissector),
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
    _keep_named_command()
    output.show_progress()
    output.run_as_command(lambda: app(prog_name="qroute"))
