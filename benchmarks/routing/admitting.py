"""Bulk admission on the paper's size B, and reservations on Geant2010."""

import itertools
from collections.abc import Iterator

import numpy as np

from benchmarks.measure import Row, seconds, spread
from qroute.controlplane.admission.admit import admit
from qroute.controlplane.admission.generator import SIZES, generate
from qroute.controlplane.reservation.book import Book
from qroute.controlplane.reservation.latency import SCHEDULERS, Bucket, Links
from qroute.model.sources import read_topology
from qroute.scenarios.studies.blocking import as_in_the_paper, requests


def run() -> Iterator[Row]:
    names, trials = ("ripup", "paper"), []
    for name in names:
        admit(*generate(20, 60, 50, 1), name)
    for seed in (1, 2, 3):
        instance = generate(*SIZES["B"], seed)
        results = [admit(*instance, name) for name in names]
        trials.append([value for r in results for value in (r.admitted_pct, r.seconds)])
    ours_pct, ours_s, paper_pct, paper_s = np.array(trials).T
    yield {
        **{"ripup_pct": spread(ours_pct), "ripup_s": spread(ours_s)},
        **{"paper_pct": spread(paper_pct), "paper_s": spread(paper_s)},
        "less_rejected_pct": spread(100 - 100 * (100 - ours_pct) / (100 - paper_pct)),
    }
    network = as_in_the_paper(read_topology("topohub:topozoo/Geant2010").network)
    asked = list(itertools.islice(requests(network, np.random.default_rng(1)), 15))
    loose = [(src, dst, Bucket(1, 36, 1.5 * bucket.deadline_ms)) for src, dst, bucket in asked]
    for scheduler in SCHEDULERS:
        yield {"scheduler": scheduler} | {
            name: spread(seconds(Book(Links(network, scheduler)).admit, *one) for one in some)
            for name, some in (("tight_s", asked), ("loose_s", loose))
        }
