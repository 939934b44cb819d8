"""A request with its graph and working memory, and the paths that algorithms build in it.

A path is a *label*: a row that holds its last arc, its totals and the label before. So paths that
start alike share their rows, and a path is passed around as one number.
"""

from typing import NamedTuple

from numpy.typing import NDArray

from qroute.support.heap import Heap
from qroute.support.jit import OutOfRoomError, helper, int64
from qroute.support.native import wall_ns

COST, DELAY = 0, 1  # the metrics: further constraints follow
NONE = 0  # the label of no path, whose totals are infinite
NODE, PARENT, ARC, HOPS, SIBLING, CHILD, STATUS = range(7)
OPEN, SETTLED, DROPPED = range(3)  # a label's STATUS
FORWARD, BACKWARD = 0, 1  # from the source, and from the target
LABELS, WORK_LEFT, QUEUED, ANSWERS, STARTED_NS, ENDED_NS = range(6)


class OutOfWorkError(Exception):
    """A search has reached its work limit."""


class Query(NamedTuple):
    """In the shapes, `metrics` counts the cost and each constraint."""

    # The request.
    source: int
    target: int
    limit: NDArray  # (metrics,): that of cost is infinite unless an algorithm sets it
    hops_left: NDArray  # (nodes,): the fewest hops to the target, for A*'s guess
    # The graph.
    first: NDArray  # (nodes + 1,): the arcs out of node u are first[u] .. first[u + 1] - 1
    tail: NDArray  # (arcs,): the node that an arc leaves
    head: NDArray  # (arcs,): the node that it enters
    first_in: NDArray  # (nodes + 1,): the arcs into u are arcs_in[first_in[u] : first_in[u + 1]]
    arcs_in: NDArray  # (arcs,)
    metric: NDArray  # (arcs, metrics)
    least: NDArray  # (metrics,): the least that any arc has
    # The shortest-path searches.
    mix: NDArray  # (metrics,): they minimise the metrics, weighted by this
    heap: Heap  # of nodes
    distance: NDArray  # (nodes,): from where the latest one started
    came_by: NDArray  # (nodes,): the last arc of that way
    arc_length: NDArray  # (arcs,): by `mix`, for a tree that minimises several metrics
    # Trees towards the target, as many as there are metrics.
    tree_arc: NDArray  # (trees, nodes): the first arc, or -1
    tree_hops: NDArray  # (trees, nodes): how many arcs there are to go
    rest: NDArray  # (trees, nodes, metrics): the total from there to the target
    # The paths.
    label: NDArray  # (labels, 7): NODE to STATUS
    total: NDArray  # (labels, metrics)
    rank: NDArray  # (labels, 2): the lower, the better; the second number breaks ties
    queue: Heap  # of labels
    kept: NDArray  # (2, nodes): by FORWARD or BACKWARD, the first of a node's list of labels
    answers: NDArray  # (k,): labels
    state: NDArray  # (6,): LABELS to ENDED_NS
    # Scratch space, which holds nothing from one function to the next.
    node_numbers: NDArray  # (nodes,): of integers
    node_values: NDArray  # (nodes,): of floats
    metric_values: NDArray  # (metrics,): of floats


@helper
def spend(q: Query, steps: int) -> None:
    """The clock runs inside the kernels, since calling one takes longer than a small search."""
    if not q.state[STARTED_NS]:
        q.state[STARTED_NS] = wall_ns()
    q.state[WORK_LEFT] -= steps
    if q.state[WORK_LEFT] < 0:
        raise OutOfWorkError


@helper
def draft(q: Query, parent: int, arc: int, node: int) -> int:
    """The path `parent` and one more arc. The next draft overwrites it, unless it is committed."""
    new = q.state[LABELS]
    if new >= len(q.label):
        raise OutOfRoomError
    for k in range(len(q.limit)):
        q.total[new, k] = q.total[parent, k] + q.metric[arc, k] if parent else 0.0
    q.label[new, NODE] = node
    q.label[new, PARENT] = parent
    q.label[new, ARC] = arc
    return new


@helper
def commit(q: Query, new: int) -> int:
    """Keep a draft, at the price of one step of work."""
    spend(q, 1)
    q.label[new, HOPS] = q.label[q.label[new, PARENT], HOPS] + 1
    q.label[new, SIBLING] = NONE
    q.label[new, CHILD] = NONE
    q.label[new, STATUS] = OPEN
    q.state[LABELS] += 1
    return new


@helper
def start(q: Query, node: int) -> int:
    """The path that has not left `node` yet."""
    return commit(q, draft(q, NONE, -1, node))


@helper
def extend(q: Query, path: int, arc: int) -> int:
    """The path and one more arc."""
    return commit(q, draft(q, path, arc, int64(q.head[arc])))


@helper
def cost(q: Query, path: int) -> float:
    """Of the whole path."""
    return q.total[path, COST]


@helper
def delay(q: Query, path: int) -> float:
    """What the whole path uses of the first constraint."""
    return q.total[path, DELAY]


@helper
def fits(q: Query, path: int) -> bool:
    """Whether a path is within every limit but that of cost."""
    for k in range(DELAY, len(q.limit)):
        if q.total[path, k] > q.limit[k]:
            return False
    return True


@helper
def better(q: Query, best: int, path: int) -> int:
    """`path`, if it is feasible and cheaper than `best`."""
    return path if cost(q, path) < cost(q, best) and fits(q, path) else best


@helper
def passes(q: Query, path: int, node: int) -> bool:
    """Whether a path has been at a node."""
    while path and q.label[path, NODE] != node:
        path = q.label[path, PARENT]
    return path != NONE


@helper
def answer(q: Query, path: int) -> None:
    """Give a path as a result, if it is feasible."""
    if fits(q, path):
        q.answers[q.state[ANSWERS]] = path
        q.state[ANSWERS] += 1
    q.state[ENDED_NS] = wall_ns()
