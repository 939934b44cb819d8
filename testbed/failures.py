"""Which links work, given the links, routers and risk groups that have been failed."""

from collections.abc import Iterable, Mapping

from qroute.model import arguments
from qroute.model.network import Network
from qroute.support.errors import InputError, unknown
from qroute.testbed.backends.base import Backend

RiskGroups = Mapping[str, frozenset[int]]  # by name, the links that fail together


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


def group_links(groups: RiskGroups, name: str) -> list[int]:
    """The links of a risk group. Raises `InputError` for an unknown name."""
    if not groups:
        raise InputError(f"unknown risk group {name!r}; there are no `risk_groups`")
    if name not in groups:
        raise unknown("risk group", name, groups)
    return sorted(groups[name])


class Failures:
    """A link has carrier unless it, a router at either end, or a group of its has been failed."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self.links: set[int] = set()
        self.routers: set[str] = set()
        self.groups: set[str] = set()
        self.blackholes: set[int] = set()  # links that pass nothing, whatever their carrier
        self.dark: frozenset[int] = frozenset()
        self.dead: frozenset[int] = frozenset()

    def apply(self) -> None:
        """Make the backend match."""
        layout, was_dark, was_dead = self._backend.layout, self.dark, self.dead
        of_routers = [layout.network.links_at(router) for router in self.routers]
        of_groups = [layout.risk_groups[group] for group in self.groups]
        self.dark = frozenset(self.links).union(*of_routers, *of_groups)
        self.dead = self.dark | self.blackholes
        changed = (self.dark ^ was_dark) | (self.dead ^ was_dead)
        self._set(changed & self.dark, passing=False, carrier=False)
        self._set(changed & self.dead - self.dark, passing=False, carrier=True)
        self._set(changed - self.dead, passing=True, carrier=True)

    def _set(self, links: Iterable[int], *, passing: bool, carrier: bool) -> None:
        if ordered := sorted(links):
            self._backend.set_links(ordered, passing=passing, carrier=carrier)
