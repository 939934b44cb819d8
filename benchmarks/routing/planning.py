"""Planning mesh-1000 with ten policies, against SciPy's all-pairs Dijkstra on it."""

import dataclasses
import statistics
from collections.abc import Iterator

import numpy as np
from scipy.sparse import csgraph, csr_array

from benchmarks.measure import Row, data, seconds, spread
from qroute.controlplane.planner.planning import make_plan
from qroute.model.network import COST, DELAY
from qroute.scenarios.loader import load_scenario


def run() -> Iterator[Row]:
    problem = load_scenario(data("mesh/mesh-1000.csv")).problem
    network, trials = problem.network, []
    graph = csr_array((network.values[:, COST], (network.src, network.dst)))
    for _ in range(3):
        peer_s = statistics.median(seconds(csgraph.dijkstra, graph) for _ in range(3))
        plan = None  # so that two are not held at once
        plan = make_plan(problem)
        trials.append((peer_s, plan.primary_s, plan.primary_s + plan.backup_s))
    peer_s, primary_s, all_s = np.array(trials).T
    yield {
        "scipy_s": spread(peer_s),
        "primary_s": spread(primary_s),
        "ratio": spread(primary_s / peer_s),
    }
    yield {"with_backup_s": spread(all_s), "ratio": spread(all_s / peer_s)}
    summary = plan.summary()
    counts = {key: value for key, value in summary.items() if key.endswith("entries")}
    saved = 1 - summary["primary_entries"] / summary["source_destination_entries"]
    yield counts | {"fewer_pct": 100 * saved}

    ratios, shares = [], []
    for turn, link in enumerate(np.random.default_rng(1).choice(network.link_count, 5).tolist()):
        values = network.values.copy()
        values[network.link == link, DELAY] *= 2
        change = (
            {"down": frozenset([link])} if turn % 2 else {"network": network.with_values(values)}
        )
        again = make_plan(dataclasses.replace(problem, **change), [plan])
        ratios.append((again.primary_s + again.backup_s) / np.median(all_s))
        shares.append(again.computed / plan.computed)
        del again
    yield {"replanning_ratio": spread(ratios), "share_recomputed": spread(shares)}
