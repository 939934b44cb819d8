"""The public interface to bulk admission and to reservations."""

import os
from collections.abc import Iterable, Iterator

from qroute.api import Source, open_network
from qroute.controlplane.admission import admit as bulk
from qroute.controlplane.reservation.book import Book
from qroute.controlplane.reservation.latency import UNLIMITED_MBPS, Bucket, Held, Links
from qroute.model import arguments, units
from qroute.model.demands import Demand
from qroute.model.formats.demand_table import read_demands
from qroute.objects import demands_of, share
from qroute.support.errors import InputError
from qroute.support.progress import log


def admit(
    network: Source,
    demands: str | os.PathLike[str] | Iterable[Demand] | None = None,
    *,
    algorithm: str = "ripup",
    bound: bool = False,
) -> bulk.Admission:
    """Choose demands, and a path for each, so as to carry the most bandwidth.

    `demands` is a file or some `Demand`s; by default, those that the network's file has. `bound`
    also computes how much any algorithm could admit.
    """
    algorithm, bound = arguments.text("algorithm", algorithm), arguments.flag("bound", bound)
    scenario = open_network(network)
    if isinstance(demands, str | os.PathLike):
        arguments.path("demands", demands)
        name = os.fspath(demands)
        demands, notes = read_demands(name, scenario.network)
        for note in notes:
            log.warning("%s: %s", name, note)
    elif demands is None:
        if not (scenario.topology and scenario.topology.demands):
            raise InputError("the network has no demands of its own; give a file of them")
        demands = scenario.topology.demands
    return bulk.admit(scenario.network, demands_of(demands), algorithm, bound)


class Reservation:
    """Made by `Reservations.admit`: a `path`, the `rates_mbps` of its links, and their `cost`."""

    def __init__(self, book: Book, held: Held) -> None:
        network, arcs = book.links.network, list(held.rates_mbps)
        self.path = network.path_names(network.src[arcs[0]], arcs)
        self.rates_mbps, self.cost = list(held.rates_mbps.values()), book.cost(held)
        self.deadline_ms = held.bucket.deadline_ms
        self._links, self._held = book.links, held

    @property
    def worst_case_ms(self) -> float:
        """As things stand. Under `wrp` and `fb` it moves as flows come and go."""
        return self._links.worst_case_ms(self._held)


class Reservations:
    """The rates held on a network whose links all have one kind of scheduler.

    `slack` plans for a deadline that is tighter by this share, which under `wrp` and `fb` leaves
    room for later flows. `equal_rates` is the baseline: the same rate on every link of a path.
    """

    def __init__(
        self,
        network: Source,
        scheduler: str = "srp",
        *,
        mtu: str | int = 1500,
        node_delay: str = "40us",
        slack: float | str = 0.0,
        equal_rates: bool = False,
    ) -> None:
        scheduler, slack = arguments.text("scheduler", scheduler), share("slack", slack)
        equal_rates = arguments.flag("equal_rates", equal_rates)
        mtu_kbit = units.parse(mtu, "B", bare=True) * 8e-3
        if not mtu_kbit:
            raise InputError("the MTU must be above zero")
        self._network = open_network(network).network
        links = Links(self._network, scheduler, mtu_kbit, units.parse(node_delay, "ms"))
        if UNLIMITED_MBPS in links.speed_mbps:
            log.warning("links without a bandwidth count as 1 Tbit/s (set with ,bandwidth=1Gbps)")
        self._book, self._held = Book(links, slack, equal_rates), list[Reservation]()

    def admit(
        self, src: str, dst: str, *, rate: str, burst: str | int, deadline: str
    ) -> Reservation | None:
        """The cheapest reservation under which no flow can be late; None if there is none."""
        burst_kbit = units.parse(burst, "B", bare=True) * 8e-3
        bucket = Bucket(units.parse(rate, "Mbps"), burst_kbit, units.parse(deadline, "ms"))
        ends = self._network.index(src), self._network.index(dst)
        if not (held := self._book.admit(*ends, bucket)):
            return None
        self._held.append(Reservation(self._book, held))
        return self._held[-1]

    def release(self, reservation: Reservation) -> None:
        """Give a reservation's rates back. Raises `InputError` if it is not held here."""
        if not isinstance(reservation, Reservation) or reservation not in self._held:
            raise InputError("this reservation is not held here, or has been released")
        self._held.remove(reservation)
        self._book.release(reservation._held)

    def __iter__(self) -> Iterator[Reservation]:
        return iter(list(self._held))
