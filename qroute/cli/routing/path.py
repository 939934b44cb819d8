"""`qroute path`."""

from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from qroute.cli import options, output
from qroute.support.errors import InputError, WorkLimitError, at, unknown

if TYPE_CHECKING:
    from qroute.controlplane.paths.finder import Finder

BoundOption = Annotated[str | None, typer.Option(help="A bound, with its unit.")]


class _Request(NamedTuple):
    finder: "Finder"
    source: int
    target: int
    bounds: list[float]
    values: Any  # of a network: each arc's attributes


def path(
    network: options.Network,
    src: Annotated[str | None, typer.Argument(help="Not needed for an OR-Library file.")] = None,
    dst: Annotated[str | None, typer.Argument()] = None,
    algorithm: Annotated[
        str, typer.Option(help="Such as larac, or klarac:k=5; see `qroute algorithms`.")
    ] = "exact",
    delay: BoundOption = None,
    jitter: BoundOption = None,
    loss: BoundOption = None,
    bandwidth: Annotated[str | None, typer.Option(help="What each link must have.")] = None,
    policy: Annotated[str | None, typer.Option(help="Take the bounds of this policy.")] = None,
    paths: Annotated[int, typer.Option("--paths", "-k", min=1, help="How many paths.")] = 1,
    work_limit: Annotated[int | None, typer.Option(min=1, help="The most steps to take.")] = None,
    plugin: options.Plugins = None,
    json: options.Json = False,
) -> None:
    """Find the cheapest path within bounds, by any of the algorithms."""
    from qroute.controlplane.paths.catalogue import find_algorithm
    from qroute.controlplane.paths.finder import WORK_LIMIT

    options.load_plugins(plugin)
    chosen = find_algorithm(algorithm)
    given = {"delay_ms": delay, "jitter_ms": jitter, "loss_pct": loss, "bandwidth_mbps": bandwidth}
    request = _request(network, src, dst, {k: v for k, v in given.items() if v}, policy)
    finder, nothing = request.finder, {"algorithm": chosen.name, "path": None, "cost": None}
    try:
        found = finder.run(chosen, *request[1:4], paths, work_limit or WORK_LIMIT)
    except WorkLimitError:
        if json:
            output.print_json(nothing | {"outcome": "work_limit", "paths": []})
        raise
    given_paths = [found.over_bounds] if found.over_bounds else found.paths
    rows = [_describe(request, arcs) for arcs in given_paths]
    proven = chosen.proves_absence(len(request.bounds))
    if json:
        outcome = "found" if rows else "no_path" if proven else "not_found"
        outcome = "over_bounds" if found.over_bounds else outcome
        output.print_json(nothing | (rows[0] if rows else {}) | {"outcome": outcome, "paths": rows})
    elif rows:
        figures = [key for key in rows[0] if key != "path"]
        output.print_table(
            [*(key.replace("_", " ") for key in figures), "path"],
            [[*(f"{row[key]:g}" for key in figures), " → ".join(row["path"])] for row in rows],
            range(len(figures)),
        )
        if found.over_bounds:
            output.say(f"\n{chosen.name} gave this path, which breaks the bounds.")
    elif proven:
        output.say("No path meets the bounds.")
    else:
        output.say(f"{chosen.name} found no path. There may be one: `exact` would say.")
    raise typer.Exit(0 if found.paths else 1)


def _request(
    name: str, src: str | None, dst: str | None, given: dict[str, str], policy: str | None
) -> _Request:
    import numpy as np

    from qroute.controlplane.paths.graphs import network_finder
    from qroute.model import units
    from qroute.model.formats.or_library import is_or_library
    from qroute.model.network import BANDWIDTH
    from qroute.model.policy import BEST_EFFORT, METRICS, find_policy
    from qroute.model.sources import Source
    from qroute.scenarios.loader import load_scenario

    source = Source(name)
    if source.is_file and is_or_library(source.text):
        with at(source.path):
            if given or policy:
                raise InputError("an OR-Library file brings its own limits")
            return _or_library_request(source.text, src, dst)
    scenario = load_scenario(source)
    if src is None or dst is None:
        raise InputError("give the two routers: qroute path NETWORK SRC DST")
    wanted = vars(find_policy(scenario.policies, policy or BEST_EFFORT.name)).copy()
    for key, text in given.items():
        with at(f"--{key.partition('_')[0]}"):
            wanted[key] = units.parse(text, units.unit_of(key))
    network = scenario.network
    arcs = np.flatnonzero(network.values[:, BANDWIDTH] >= wanted["bandwidth_mbps"])
    finder, bounds = network_finder(network, arcs, {key: wanted[key] for key in METRICS})
    return _Request(finder, network.index(src), network.index(dst), bounds, network.values[arcs])


def _or_library_request(text: str, src: str | None, dst: str | None) -> _Request:
    from qroute.controlplane.paths.finder import Finder
    from qroute.model.formats.or_library import read_or_library

    instance = read_or_library(text)
    nodes = [str(i + 1) for i in range(instance.vertices)]
    for end in (src, dst):
        if end is not None and end not in nodes:
            raise unknown("vertex", end, nodes)
    source, target = nodes.index(src or nodes[0]), nodes.index(dst or nodes[-1])
    names = [f"resource_{k + 1}" for k in range(len(instance.upper))]
    bounds = instance.upper - instance.vertex_uses[source]
    if (bounds < 0).any():
        raise InputError("the first vertex alone uses more than an upper limit")
    finder = Finder(nodes, instance.tail, instance.head, instance.metrics, names)
    return _Request(finder, source, target, bounds.tolist(), None)


def _describe(request: _Request, arcs: list[int]) -> dict[str, Any]:
    from qroute.model.policy import METRICS

    finder = request.finder
    cost, *used = finder.totals(arcs).round(9).tolist()
    figures = dict(zip(finder.names, used, strict=True))
    if request.values is not None:
        delay, jitter, loss = request.values[arcs, :3].T
        totals = delay.sum(), jitter.sum(), 100 * (1 - (1 - loss / 100).prod())
        figures = {name: round(float(v), 9) for name, v in zip(METRICS, totals, strict=True)}
    nodes = [finder.nodes[i] for i in (request.source, *finder.head[arcs])]
    return {"path": nodes, "cost": cost, **figures}
