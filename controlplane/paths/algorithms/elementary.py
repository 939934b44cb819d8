"""Elementary algorithms (III-A)."""

from qroute.controlplane.paths.query import ANSWERS, COST, DELAY, Query, answer, fits
from qroute.controlplane.paths.searches import least, minimise, yen_first, yen_next
from qroute.support.jit import kernel


@kernel
def ldp(q: Query) -> None:
    """The least-delay path, whatever it costs."""
    answer(q, least(q, DELAY))


@kernel
def fb(q: Query) -> None:
    """Fallback (Lee, Hluchyj and Humblet): the least of each metric in turn, until one fits."""
    path = least(q, COST)
    metric = DELAY
    while path and not fits(q, path) and metric < len(q.limit):
        path = least(q, metric)
        metric = metric + 1
    answer(q, path)


@kernel
def kspmc(q: Query) -> None:
    """Lists paths in order of cost, until enough of them are feasible."""
    minimise(q, COST)
    path = yen_first(q)
    answer(q, path)
    while path and q.state[ANSWERS] < len(q.answers):
        path = yen_next(q, path)
        answer(q, path)
