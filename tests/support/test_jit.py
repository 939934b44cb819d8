"""Kernels compile and are cached even if Numba's internals change."""

import os
import subprocess
import sys

from qroute.support import jit

# A Numba that has renamed a private method.
PROGRAM = """
from numba.core.caching import Cache

load = Cache._load_overload
del Cache._load_overload
Cache.load_overload = lambda self, sig, context: context.refresh() or load(self, sig, context)

import networkx as nx
import qroute
from qroute.controlplane.paths.algorithms.elementary import ldp
from qroute.support import numba_cache

assert not numba_cache.has_expected_internals()
graph = nx.Graph([(0, 1, {"ms": 1}), (1, 2, {"ms": 1}), (0, 2, {"ms": 5})])
print(qroute.find_path(graph, 0, 2, {"ms": 3}, algorithm="ldp").nodes, len(ldp.stats.cache_hits))
"""


def test_unexpected_internals_fall_back_on_the_public_cache(tmp_path):
    environment = os.environ | {"QROUTE_CACHE": str(tmp_path)}
    printed = [
        subprocess.check_output([sys.executable, "-c", PROGRAM], env=environment, text=True)
        for _ in range(2)
    ]
    assert printed == ["[0, 1, 2] 0\n", "[0, 1, 2] 1\n"]
    assert {
        path.parts[2] for path in (p.relative_to(tmp_path) for p in tmp_path.rglob("*.nbi"))
    } == {"public"}


def test_a_module_that_has_moved_does_not_load_the_code_kept_under_its_old_name(monkeypatch):
    monkeypatch.setattr(jit, "_read", lambda module: (b"the same source", []))
    assert jit.source_hash("qroute.old.sums") != jit.source_hash("qroute.new.sums")
