"""A value that changes over time."""

import bisect
from typing import Generic, TypeVar

T = TypeVar("T")


class History(Generic[T]):
    """It has its `first` value until the first change. Changes come in the order of their times."""

    def __init__(self, first: T) -> None:
        self._times_ns, self._values = [-1], [first]

    @property
    def latest(self) -> T:
        """The value after the last change."""
        return self._values[-1]

    def change(self, time_ns: int, value: T) -> None:
        """From this time on, it has this value."""
        if value != self.latest:
            self._values.append(value)  # first, since another thread may be reading
            self._times_ns.append(time_ns)

    def at(self, time_ns: int) -> T:
        """The value at a time."""
        return self._values[bisect.bisect(self._times_ns, time_ns) - 1]

    def during(self, start_ns: int, end_ns: int) -> list[T]:
        """The values from one time until just before another."""
        first = bisect.bisect(self._times_ns, start_ns)
        return self._values[first - 1 : max(bisect.bisect_left(self._times_ns, end_ns), first)]
