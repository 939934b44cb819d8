"""How many flows use each policy, from the routers' reports of first packets (III-A3).

Flows never say that they have ended. So every so often a new census starts, in which each live flow
is reported again; one that two censuses miss is gone.
"""

from collections import Counter
from collections.abc import Iterable

CENSUS_S = 2.0


class Census:
    def __init__(self, first_census: int, now_s: float) -> None:
        self._number, self._started_s = first_census, now_s
        self._before: set[tuple[int, ...]] = set()
        self._flows: set[tuple[int, ...]] = set()

    def number(self, now_s: float) -> int:
        """The number that routers should have now. It is never 0, which turns reports off."""
        if now_s - self._started_s >= CENSUS_S:
            self._number, self._started_s = self._number + 1, now_s
            self._before, self._flows = self._flows, set()
        return self._number % (2**32 - 1) + 1

    def add(self, reports: Iterable[tuple[int, ...]]) -> None:
        """Each is a router, a policy's id and a hash of the flow."""
        self._flows.update(reports)

    def flows(self) -> Counter[int]:
        """By policy id."""
        return Counter(policy for _, policy, _ in self._flows | self._before)
