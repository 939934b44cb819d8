"""The public way to add a planner."""

from collections.abc import Callable
from typing import Any, TypeVar

from qroute.controlplane.planner import catalogue
from qroute.model import arguments

F = TypeVar("F", bound=Callable[..., Any])


def register_planner(name: str) -> Callable[[F], F]:
    """A decorator for `function(graph, policy, destination)`, to use it as a planner by `name`.

    `graph` is a frozen networkx `DiGraph` of the links that are up. Its edges have `delay_ms`,
    `jitter_ms`, `loss_pct`, `bandwidth_mbps`, the measured `load_mbps`, `cost`, the number of alike
    parallel `links` and the names of their `risk_groups`. `graph.graph["protect"]` is `links` or
    `routers`, and `graph.graph["demands"]` lists the flows, each with its `src`, `dst`, `policy`
    and `bandwidth_mbps`. A function that reads load or demands is called again when they change.

    The function returns a dict that gives each router its ways on, in order of preference. A way is
    a neighbour, a whole path, or a dict of those and their weights, such as `{"b": 2, "c": 1}`,
    which splits by flow. A later way is used when the earlier ones start on dead links.

    Raises `InputError` if one of qroute's own planners has that name.
    """
    catalogue.check_free(name)

    def decorate(function: F) -> F:
        if not callable(function):
            raise arguments.wrong("the planner", function, "a function")
        catalogue.register(name, function)
        return function

    return decorate
