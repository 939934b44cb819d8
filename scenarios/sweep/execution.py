"""Does tasks on every core or on a Dask cluster, and only those whose results are still missing.

A task holds all that it needs by value, so that it can run on another machine. Tasks are made only
shortly before a worker is free, and each result is kept in a file as soon as it arrives.
"""

import contextlib
import ctypes
import gc
import itertools
import json
import multiprocessing
import os
import signal
import sys
import threading
import time
import types
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent import futures
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from qroute.controlplane.plugins import Plugin
from qroute.model.writers import make_folder, save
from qroute.scenarios.sweep.user_code import Code, gather, running
from qroute.support import progress
from qroute.support.errors import InputError, MachineError
from qroute.support.machine import usable_cores

Task = Callable[[], Any]  # it can be pickled, and its result can be JSON
_Numbered = Iterator[tuple[int, Task]]
_Finished = Generator[tuple[int, Any], None, None]
_CONNECT_S = 10
_TASKS_PER_WORKER = 4  # handed out ahead, so that none waits for this process
_FULL_COLLECTION_EVERY = 50  # tasks
_MALLOC_TRIM = getattr(ctypes.CDLL(None), "malloc_trim", None) if os.name == "posix" else None
_BRIEF_S = 0.2  # a quicker task has no large arrays, and would pay much for new pages
_performed = itertools.count(1)


class Workers(NamedTuple):
    """Where tasks run, and the files that are run there first."""

    jobs: int | None = None  # processes; by default one for each core
    cluster: str | None = None  # the address of a Dask scheduler, in place of those
    plugins: Sequence[Plugin] = ()


def execute(
    kind: str,
    count: int,
    make_task: Callable[[int], Task],
    kept: Path,
    workers: Workers,
    code: Code | None = None,
) -> list[Any]:
    """The results of the tasks numbered from 0, which the folder `kept` keeps.

    `kind` is `sweep` or `study`, for messages. `code` is the user's, if that is more than the
    plugins of `workers`. Raises `MachineError` if workers are lost.
    """
    code = code or gather(workers.plugins)
    make_folder(kept.parent)  # so that an error names the folder that the user gave
    make_folder(kept)
    results = dict(_kept_results(kept, count))
    missing = [i for i in range(count) if i not in results]
    if results:
        progress.log.info("Resuming: %d of %d runs are done", len(results), count)
    counter = progress.Progress(f"Runs of the {kind}", count)
    counter.advance(len(results))
    tasks = ((i, partial(_perform, make_task(i), code)) for i in missing)
    if workers.cluster:
        finished = _on_cluster(kind, tasks, workers.cluster)
    else:
        finished = _here(kind, tasks, min(workers.jobs or usable_cores(), len(missing)))
    with contextlib.closing(finished):
        for number, result in finished:
            text = json.dumps(result)
            _keep(kept / f"{number}.json", text)
            results[number] = json.loads(text)  # just as it would be after resuming
            counter.advance()
    return [results[i] for i in range(count)]


def _keep(path: Path, text: str) -> None:
    """The same command, started twice, removes the folder when the first of the two ends."""
    try:
        save(path, text)
    except InputError:
        make_folder(path.parent)
        save(path, text)


def _kept_results(kept: Path, count: int) -> Iterator[tuple[int, Any]]:
    """A file that a power cut has left empty counts as missing."""
    for number in range(count):
        with contextlib.suppress(FileNotFoundError, ValueError):
            yield number, json.loads((kept / f"{number}.json").read_text())


def _perform(task: Task, code: Code) -> Any:
    """A closed testbed is a cycle of few objects with large arrays, which the collector would leave
    for many runs. So it is called after each: mostly on new objects only, which is far quicker."""
    if next(_performed) % _FULL_COLLECTION_EVERY:
        gc.freeze()
    started_s = time.monotonic()
    try:
        with running(code):
            return task()
    finally:
        gc.collect()
        gc.unfreeze()
        # glibc would keep the holes that large arrays leave in its heap.
        if _MALLOC_TRIM and time.monotonic() - started_s > _BRIEF_S:
            _MALLOC_TRIM(0)


def _here(kind: str, tasks: _Numbered, jobs: int) -> _Finished:
    if jobs <= 1:
        yield from ((number, task()) for number, task in tasks)
        return
    context = multiprocessing.get_context("spawn")
    watched, lifeline = context.Pipe(duplex=False)
    pool = futures.ProcessPoolExecutor(jobs, context, _end_with_parent, (watched,))

    def submit(task: Task) -> futures.Future:
        with _main_hidden():
            return pool.submit(task)

    with pool, lifeline:
        try:
            yield from _in_turn(tasks, submit, futures.wait, lambda: jobs)
        except BrokenProcessPool:
            raise MachineError(
                f"a worker process died, perhaps for lack of memory; run the {kind} again with "
                "fewer --jobs, and it resumes"
            ) from None
        pool.shutdown()


def _in_turn(
    tasks: _Numbered,
    submit: Callable[[Task], Any],
    wait: Callable[..., Any],
    count_workers: Callable[[], int],
) -> _Finished:
    """Keep every worker supplied, and yield the results as they come."""
    numbers: dict[Any, int] = {}  # by future
    while True:
        room = _TASKS_PER_WORKER * max(count_workers(), 1) - len(numbers)
        for number, task in itertools.islice(tasks, max(room, 0)):
            numbers[submit(task)] = number
        if not numbers:
            return
        for future in wait(list(numbers), return_when="FIRST_COMPLETED").done:
            yield numbers.pop(future), future.result()


@contextlib.contextmanager
def _main_hidden() -> Iterator[None]:
    """A new process would first run the user's script, and so start the sweep again."""
    main = sys.modules["__main__"]
    sys.modules["__main__"] = types.ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


def _end_with_parent(lifeline: Any) -> None:
    """The pipe closes however the parent ends. A kernel would not notice Ctrl-C."""

    def watch() -> None:
        lifeline.poll(None)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _on_cluster(kind: str, tasks: _Numbered, address: str) -> _Finished:
    """Dask runs a task again if its worker dies."""
    try:
        import distributed
    except ImportError:
        raise MachineError("--cluster needs Dask; run `pip install distributed`") from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise MachineError(f"no Dask scheduler answers at {address}: {error}") from None

    def count_threads() -> int:
        return sum(client.nthreads().values())

    with client, client.as_current():
        if not count_threads():
            progress.log.warning(
                "the scheduler has no workers, so the %s is waiting; start some with "
                "`dask worker %s`",
                kind,
                address,
            )
        try:
            submit = partial(client.submit, pure=False)
            yield from _in_turn(tasks, submit, distributed.wait, count_threads)
        except (distributed.KilledWorker, futures.CancelledError, ImportError) as error:
            raise MachineError(
                f"the cluster could not do a run ({error}); its workers need this version of "
                f"qroute. Run the {kind} again, and it resumes"
            ) from None
