"""Keeps what has been read, so that a long job sees every file as it was at the start.

A function that looks at the user's files is marked `@read_once`. Ordinarily that changes nothing.
Within `holding`, its first answer for some arguments is kept, and given to every later call.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")
Key = tuple[object, ...]
Inputs = dict[Key, Any]  # each answer, by its reader and arguments

_held: ContextVar[Inputs | None] = ContextVar("held", default=None)


@contextlib.contextmanager
def holding(inputs: Inputs) -> Iterator[None]:
    """Within it, this thread's readers answer from `inputs`, and add what that lacks."""
    before = _held.set(inputs)
    try:
        yield
    finally:
        _held.reset(before)


def read_once(reader: Callable[P, T]) -> Callable[P, T]:
    """Mark a reader. Its arguments must be hashable, and nobody may change its result."""

    @functools.wraps(reader)
    def read(*arguments: P.args, **options: P.kwargs) -> T:
        inputs = _held.get()
        if inputs is None:
            return reader(*arguments, **options)
        key = key_of(reader, *arguments, *options.items())
        if key not in inputs:
            inputs[key] = reader(*arguments, **options)
        answer: T = inputs[key]
        return answer

    return read


def key_of(reader: Callable[..., Any], *arguments: object) -> Key:
    """Where `Inputs` has the answer to this call. It is the same on another machine."""
    return reader.__module__, reader.__qualname__, *arguments


@read_once
def exists(path: Path) -> bool:
    """As `os.path.exists`."""
    return os.path.exists(path)


@read_once
def is_file(path: Path) -> bool:
    """As `os.path.isfile`."""
    return os.path.isfile(path)
