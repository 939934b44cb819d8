"""A binary heap in preallocated arrays. The caller keeps its size."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.support.jit import helper


class Heap(NamedTuple):
    """The item with the least key, and then the least tie, is at index 0."""

    key: NDArray  # (capacity,): floats
    tie: NDArray  # (capacity,): floats
    item: NDArray  # (capacity,): integers


def new_heap(capacity: int) -> Heap:
    """With room for so many items."""
    return Heap(np.empty(capacity), np.empty(capacity), np.empty(capacity, np.int64))


@helper
def push(heap: Heap, size: int, key: float, tie: float, item: int) -> int:
    """Add an item, and return the new size."""
    at = size
    while at > 0:
        parent = (at - 1) >> 1
        if heap.key[parent] < key or (heap.key[parent] == key and heap.tie[parent] <= tie):
            break
        heap.key[at] = heap.key[parent]
        heap.tie[at] = heap.tie[parent]
        heap.item[at] = heap.item[parent]
        at = parent
    heap.key[at] = key
    heap.tie[at] = tie
    heap.item[at] = item
    return size + 1


@helper
def drop_first(heap: Heap, size: int) -> int:
    """Remove the item at index 0, which has the least key, and return the new size."""
    size -= 1
    replace_first(heap, size, heap.key[size], heap.tie[size], heap.item[size])
    return size


@helper
def replace_first(heap: Heap, size: int, key: float, tie: float, item: int) -> None:
    """As `drop_first` and then `push`, in half the steps."""
    at = 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        left = heap.key[child]
        right = heap.key[child + 1]
        # Without a branch, since which child is less cannot be predicted.
        is_less = (right < left) | ((right == left) & (heap.tie[child + 1] < heap.tie[child]))
        child += is_less & (child + 1 < size)
        if key < heap.key[child] or (key == heap.key[child] and tie <= heap.tie[child]):
            break
        heap.key[at] = heap.key[child]
        heap.tie[at] = heap.tie[child]
        heap.item[at] = heap.item[child]
        at = child
    heap.key[at] = key
    heap.tie[at] = tie
    heap.item[at] = item
