"""The numbers by which `simple_switch_CLI`'s commands refer to what earlier ones made."""

import heapq
from collections import Counter
from collections.abc import Iterator
from typing import Generic, TypeVar

from qroute.controlplane.entries.values import whole_number
from qroute.support.errors import InputError

T = TypeVar("T")
_VERSION_SHIFT = 24


class Handles(Generic[T]):
    """As BMv2 gives them out: the lowest free slot, from 0.

    A table entry's handle is `versioned`: above the slot, it counts how often that was freed.
    """

    def __init__(self, kind: str, versioned: bool = False) -> None:
        self._kind, self._versioned = kind, versioned
        self._items: dict[int, T] = {}
        self._free: list[int] = []
        self._versions: Counter[int] = Counter()

    def add(self, item: T) -> None:
        """Give it the next handle."""
        slot = heapq.heappop(self._free) if self._free else len(self._items)
        self._items[self._versions[slot] % 256 << _VERSION_SHIFT | slot] = item

    def handle(self, word: object) -> int:
        """The handle that a command gives, if something has it."""
        handle = whole_number(word, 0, 2**32 - 1)
        if handle not in self._items:
            raise InputError(f"no {self._kind} has the handle {handle}")
        return handle

    def remove(self, word: object) -> T:
        """Free a handle, and return what had it."""
        handle = self.handle(word)
        slot = handle % (1 << _VERSION_SHIFT)
        heapq.heappush(self._free, slot)
        self._versions[slot] += self._versioned
        return self._items.pop(handle)

    def __getitem__(self, word: object) -> T:
        return self._items[self.handle(word)]

    def __iter__(self) -> Iterator[tuple[int, T]]:
        """Each handle with its item, in the order of the slots."""
        return iter(sorted(self._items.items(), key=lambda pair: pair[0] % (1 << _VERSION_SHIFT)))
