"""Which links work, given the links, routers and risk groups that have been failed."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from qroute.model import arguments
from qroute.model.network import Network
from qroute.support.errors import InputError, unknown

if TYPE_CHECKING:  # a command that only reads a scenario should not wait for the engine
    from qroute.testbed.backends.base import Backend

RiskGroups = Mapping[str, frozenset[int]]  # by name, the links that fail together
NOTHING_TO_SET = (
    "set_link needs a delay, a jitter, a loss or a bandwidth, or a loss_burst or a bandwidth_trace"
)


def select_links(network: Network, a: str, b: str, number: int | None) -> list[int]:
    """All links between two routers, or the one with this number, counting from 1."""
    links = network.links_between(a, b)
    if number is None:
        return links
    number = arguments.whole("the link's number", number)
    if not 1 <= number <= len(links):
        raise InputError(
            f"there is no link {number} between {a!r} and {b!r}: they have {len(links)}"
        )
    return [links[number - 1]]


def select_arcs(network: Network, a: str, b: str, number: int | None, one_way: object) -> NDArray:
    """The arcs of `select_links`; if `one_way`, only those from `a` to `b`."""
    wanted = network.arcs_of(select_links(network, a, b, number))
    if arguments.flag("one_way", one_way):
        wanted &= network.src == network.index(a)
    if not wanted.any():
        raise InputError(f"the link leads only from {b!r} to {a!r}")
    return np.flatnonzero(wanted)


def group_links(groups: RiskGroups, name: str) -> list[int]:
    """The links of a risk group. Raises `InputError` for an unknown name."""
    if not groups:
        raise InputError(f"unknown risk group {name!r}; there are no `risk_groups`")
    if name not in groups:
        raise unknown("risk group", name, groups)
    return sorted(groups[name])


class Failures:
    """A link has carrier unless it, a router at either end, or a group of its has been failed.

    One that has been failed in one direction has no carrier either, but passes frames in the other.
    """

    def __init__(self, backend: "Backend") -> None:
        self._backend, self._network = backend, backend.layout.network
        self.arcs: set[int] = set()
        self.routers: set[str] = set()
        self.groups: set[str] = set()
        self.blackholes: set[int] = set()  # arcs that pass nothing, whatever their carrier
        # As of the last `apply`:
        self.dark: frozenset[int] = frozenset()  # links without carrier
        self.cut: frozenset[int] = frozenset()  # arcs that pass nothing
        self.dead: frozenset[int] = frozenset()  # links with such an arc

    def restore(self, arcs: list[int]) -> None:
        """Undo the failures of these arcs themselves, but not of their routers or groups."""
        self.arcs.difference_update(arcs)
        self.blackholes.difference_update(arcs)

    def apply(self) -> None:
        """Make the backend match."""
        backend, was_dark, was_cut = self._backend, self.dark, self.cut
        of_routers = [self._network.links_at(router) for router in self.routers]
        of_groups = [backend.layout.risk_groups[group] for group in self.groups]
        failed = self._arcs_of(set[int]().union(*of_routers, *of_groups)) | self.arcs
        self.dark = self._links_of(failed)
        self.cut = failed | self.blackholes
        self.dead = self._links_of(self.cut)
        for arcs, severed in ((self.cut - was_cut, True), (was_cut - self.cut, False)):
            if arcs:
                backend.links.cut(np.array(sorted(arcs)), severed)
        changed = (self.dark ^ was_dark) | self._links_of(self.cut ^ was_cut)
        for links, carrier in ((changed & self.dark, False), (changed - self.dark, True)):
            if links:
                backend.set_carrier(sorted(links), carrier)

    def _arcs_of(self, links: Iterable[int]) -> frozenset[int]:
        return frozenset(np.flatnonzero(self._network.arcs_of(links)).tolist())

    def _links_of(self, arcs: Iterable[int]) -> frozenset[int]:
        return frozenset(self._network.link[list(arcs)].tolist())
