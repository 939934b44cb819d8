"""Word of long work. It goes to the `qroute` logger, which the command line shows."""

import functools
import logging
import time

log = logging.getLogger("qroute")


@functools.cache
def compiling(what: str) -> None:
    """Say, once, that `what` is being compiled."""
    log.info("Compiling %s (first use only)", what, extra={"compiling": what})


class Progress:
    """Reports how far a long job is, at most every few seconds. A quick job reports nothing."""

    def __init__(self, what: str, total: int) -> None:
        self._what, self._total, self._done = what, total, 0
        self._said_at = time.monotonic()

    def advance(self, steps: int = 1) -> None:
        """Count steps as done, and report if it is time to."""
        self._done += steps
        if time.monotonic() - self._said_at > 3 and self._done < self._total:
            self._said_at = time.monotonic()
            log.info("%s: %d of %d", self._what, self._done, self._total, extra={"passing": True})
