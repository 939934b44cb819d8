"""Keeps a flapping link out of plans, as BGP's route flap damping does (RFC 2439).

Each failure adds 1 to a penalty that decays. Ports are always marked as they really are, so a held
link still serves the entries that use it.
"""

from qroute.model.network import Network

HALF_LIFE_S = 5.0
HOLD_ABOVE, RELEASE_BELOW, CEILING = 2.5, 1.0, 8.0


class Damping:
    """The penalties of a network's links."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._penalty: dict[int, tuple[float, float]] = {}  # its value, and when it had that
        self._held: set[int] = set()
        self._down: frozenset[int] = frozenset()

    def _now(self, link: int, now_s: float) -> float:
        value, then_s = self._penalty.get(link, (0.0, now_s))
        return value * 0.5 ** ((now_s - then_s) / HALF_LIFE_S)

    def observe(self, down: frozenset[int], now_s: float) -> None:
        """Take note of the links that are down now. Each new one gets a penalty."""
        for link in down - self._down:
            self._penalty[link] = min(self._now(link, now_s) + 1, CEILING), now_s
            if self._now(link, now_s) > HOLD_ABOVE:
                self._held.add(link)
        self._down = down

    def avoided(self, dark: frozenset[int], now_s: float) -> frozenset[int]:
        """The links without carrier, and the silent or held ones that the network can do without.

        A silent link may work again at any moment, which is better than no route.
        """
        self._held = {link for link in self._held if self._now(link, now_s) >= RELEASE_BELOW}
        avoided = dark
        for link in (*sorted(self._down - dark), *sorted(self._held - self._down)):
            if self._network.has_way_round(link, avoided):
                avoided |= {link}
        return avoided
