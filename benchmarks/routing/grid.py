"""`exact` on the survey's 13 × 13 grid, against CBF and LARAC, by delay level."""

from collections.abc import Iterator

import numpy as np

from benchmarks.measure import Row, spread
from qroute.controlplane.paths.catalogue import find_algorithm
from qroute.scenarios.studies.four_d import requests
from qroute.scenarios.studies.queue_links import LEVELS, queue_link_topology


def run() -> Iterator[Row]:
    field = queue_link_topology("GR", 13, 13)
    asked = requests(field, 100 * LEVELS, np.random.default_rng(1))
    algorithms = [find_algorithm(name) for name in ("exact", "cbf", "larac")]
    for level in range(1, LEVELS):
        own = [request[:3] for request in asked if request.level == level]
        times_s = [[field.finder.run(a, *request).seconds for a in algorithms] for request in own]
        exact_s, cbf_s, larac_s = np.array(times_s).T
        yield {
            "level": level,
            "exact_us": spread(1e6 * exact_s),
            "of_cbf": spread(exact_s / cbf_s),
            "of_larac": spread(exact_s / larac_s),
        }
