"""The public functions for single paths."""

import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeVar

from qroute.controlplane import plugins
from qroute.controlplane.paths import catalogue
from qroute.controlplane.paths.finder import WORK_LIMIT
from qroute.controlplane.paths.graphs import GraphFinder, Route
from qroute.model import arguments
from qroute.support.errors import InputError

F = TypeVar("F", bound=Callable[..., Any])


def find_path(
    graph: Any,
    source: Hashable,
    target: Hashable,
    bounds: Mapping[str, float],
    *,
    cost: str | None = "cost",
    algorithm: str = "exact",
    work_limit: int = WORK_LIMIT,
) -> Route | None:
    """The cheapest path of a networkx graph on which each attribute in `bounds` adds up to at most
    its bound; or None, if the algorithm finds no such path.

    `cost` names the attribute to minimise; None counts hops. If no edge has a `cost`, it is
    `weight`, with a warning, or else hops. A search that runs out of work raises `WorkLimitError`.
    """
    found = find_paths(
        graph, source, target, bounds, 1, cost=cost, algorithm=algorithm, work_limit=work_limit
    )
    return found[0] if found else None


def find_paths(
    graph: Any,
    source: Hashable,
    target: Hashable,
    bounds: Mapping[str, float],
    k: int,
    *,
    cost: str | None = "cost",
    algorithm: str = "a*prune",
    work_limit: int = WORK_LIMIT,
) -> list[Route]:
    """As `find_path`, but the k cheapest, in order."""
    plugins.load_installed()
    if not isinstance(bounds, Mapping):
        raise arguments.wrong("bounds", bounds, "a dict by attribute, such as {'delay': 20}")
    k, work_limit = arguments.whole("k", k), arguments.whole("work_limit", work_limit)
    arguments.text("algorithm", algorithm)
    if not isinstance(cost, Hashable) or callable(cost):
        raise arguments.wrong("cost", cost, "the name of an edge attribute, or None to count hops")
    for name, bound in bounds.items():
        if isinstance(bound, str) or not arguments.number(f"the bound on {name}", bound) >= 0:
            raise InputError(f"the bound on {name} is {bound!r}; it must be a number, zero or more")
    given: Mapping[Any, float] = bounds or {None: math.inf}
    finder = GraphFinder(graph, cost, list(given))
    ends, chosen = (finder.index(source), finder.index(target)), catalogue.find_algorithm(algorithm)
    found = finder.run(chosen, *ends, list(map(float, given.values())), k, work_limit)
    if found.over_bounds:
        nodes = finder.route(source, found.over_bounds).nodes
        raise InputError(f"the algorithm {chosen.name} returned a path over the bounds: {nodes}")
    routes = [finder.route(source, arcs) for arcs in found.paths]
    return routes if bounds else [Route(r.nodes, r.edges, r.cost, {}) for r in routes]


def register_algorithm(
    name: str, *, optimal: bool = False, complete: bool = False, constraints: int | None = None
) -> Callable[[F], F]:
    """A decorator for `function(graph, source, target, bounds)`, to use it by `name`.

    `graph` is a networkx `MultiDiGraph` whose edges have `cost` and each attribute in `bounds`. The
    function returns the path's nodes, or its edges as `(from, to, key)`, or None. `constraints=1`
    says that it handles only one bound.
    """

    if not isinstance(name, str):
        raise arguments.wrong("the name", name, 'text, as in @register_algorithm("mine")')
    optimal, complete = arguments.flag("optimal", optimal), arguments.flag("complete", complete)
    if constraints is not None:
        arguments.whole("constraints", constraints, 1)

    def decorate(function: F) -> F:
        if not callable(function):
            raise arguments.wrong("the algorithm", function, "a function")
        catalogue.register(
            catalogue.Algorithm(
                name, function, {}, optimal, complete, constraints != 1, compiled=False
            )
        )
        return function

    return decorate
