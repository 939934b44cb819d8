"""`qroute_switch_grpc`: the engine, with the arguments of BMv2's `simple_switch_grpc`."""

import argparse
import logging
import sys
from logging.handlers import RotatingFileHandler

from qroute.cli import output
from qroute.support.errors import InputError
from qroute.switch import options


def _open_log(given: argparse.Namespace) -> None:
    """With neither a file nor the console, only what is worth a look goes to standard error."""
    if given.log_console and given.log_file:
        raise InputError("give --log-console or --log-file, and not both")
    level = options.LOG_LEVELS[given.log_level]
    handler: logging.Handler
    if given.log_file:
        sizes = given.log_file_max_size, max(given.log_file_max_files, 1)
        handler = RotatingFileHandler(f"{given.log_file}.txt", "a", *sizes, encoding="utf-8")
    elif given.log_console:
        handler = logging.StreamHandler(sys.stdout)
    else:
        level, handler = max(level, logging.INFO), logging.StreamHandler(sys.stderr)
    output.log_with_times(handler, level)


def _run() -> None:
    # BMv2 takes its target's options after a `--`; here they may stand anywhere.
    given = options.option_parser().parse_args([word for word in sys.argv[1:] if word != "--"])
    _open_log(given)
    config = options.configure(given)
    options.say_what_is_ignored(given)
    from qroute.switch.switch import run_switch

    run_switch(config)


def main() -> None:
    """Run a switch. Errors become a message and an exit status."""
    output.run_as_command(_run)


if __name__ == "__main__":
    main()
