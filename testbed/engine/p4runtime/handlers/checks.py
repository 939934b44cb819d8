"""The checks that all kinds of entity share. Each raises `EntryError`."""

from collections.abc import Container, Mapping
from typing import Any, TypeVar

import grpc

from qroute.controlplane.p4runtime.codec import EntryError
from qroute.controlplane.p4runtime.switches import Operation

T = TypeVar("T")
Code = grpc.StatusCode


def unsupported(what: str) -> EntryError:
    """The error for a part of the specification that is left out."""
    return EntryError(f"the engine does not support {what}", Code.UNIMPLEMENTED)


def named(by_id: Mapping[int, T], wanted: int, kind: str) -> T:
    """The object of the P4Info that a request names."""
    if wanted not in by_id:
        raise EntryError(f"unknown {kind} {wanted}")
    return by_id[wanted]


def selected(by_id: Mapping[int, T], wanted: int, kind: str) -> list[T]:
    """The objects of the P4Info that a read names. An id of 0 is a wildcard."""
    return [named(by_id, wanted, kind)] if wanted else list(by_id.values())


def existing(by_id: Mapping[int, T], wanted: int, kind: str) -> list[T]:
    """Like `selected`, among what clients have inserted."""
    if wanted:
        check_existence(Operation.MODIFY, wanted, by_id, kind)
    return selected(by_id, wanted, kind)


def check_existence(operation: Operation, key: int, present: Container[int], kind: str) -> None:
    """Only what is absent can be inserted, and only what is present modified or deleted."""
    if operation == Operation.INSERT and key in present:
        raise EntryError(f"{kind} {key} exists already", Code.ALREADY_EXISTS)
    if operation != Operation.INSERT and key not in present:
        raise EntryError(f"there is no {kind} {key}", Code.NOT_FOUND)


def check_modify(operation: Operation, kind: str) -> None:
    """For what always exists."""
    if operation != Operation.MODIFY:
        raise EntryError(f"a {kind} can only be modified")


def indices(entry: Any, size: int, name: str) -> range:
    """The cells of an array that an entry names: one, or all if it has no index."""
    if not entry.HasField("index"):
        return range(size)
    index = entry.index.index
    if not 0 <= index < size:
        code = Code.INVALID_ARGUMENT if index < 0 else Code.OUT_OF_RANGE
        raise EntryError(f"{name} has no index {index}; its size is {size}", code)
    return range(index, index + 1)


def copy_of(message: Any) -> Any:
    """A message to keep: the request that it came in is not ours, and may be large."""
    return type(message).FromString(message.SerializeToString())
