"""Phase 1 of the paper: many paths for each demand, found in parallel."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.admission.instance import Instance
from qroute.controlplane.admission.search import Search, begin, next_path, request_of, with_room
from qroute.support.jit import OutOfRoomError, helper, kernel
from qroute.support.machine import usable_cores

TWO_SIDED = -1  # otherwise, the search's rule for k shortest paths
_CHUNK = 256
_STAMP, _ARC, _HOPS, _DELAY = range(4)


class Candidates(NamedTuple):
    """For each demand in turn, its paths, each as its length and then its arcs."""

    ends: NDArray  # (demands + 1,): the n-th demand's words lie between ends[n] and ends[n + 1]
    words: NDArray  # (any,): lengths and arcs


def find_candidates(
    net: Instance, left: NDArray, demands: NDArray, source: int, most: int
) -> Candidates:
    """Only arcs with room count: otherwise a second iteration could find nothing new."""

    def chunk(part: NDArray) -> Candidates:
        def work(s: Search, room: int) -> Candidates:
            found = Candidates(np.zeros(len(part) + 1, np.int64), np.empty(16 * room, np.int32))
            trees = np.zeros((2, len(s.order), 4), np.int64)
            _fill(net, s._replace(left=left), part, source, most, trees, found)
            return Candidates(np.diff(found.ends), found.words[: found.ends[-1]].copy())

        return with_room(net, work)

    with ThreadPoolExecutor(usable_cores()) as pool:
        parts = list(pool.map(chunk, np.array_split(demands, len(demands) // _CHUNK + 1)))
    sizes, words = (np.concatenate(column) for column in zip(*parts, strict=True))
    return Candidates(np.concatenate([[0], np.cumsum(sizes)]), words)


@kernel
def _fill(
    net: Instance,
    s: Search,
    demands: NDArray,
    source: int,
    most: int,
    trees: NDArray,
    found: Candidates,
) -> None:
    for n, i in enumerate(demands):
        used = found.ends[n]
        request = request_of(net, i)
        if source == TWO_SIDED:
            used = _two_sided(net, s, i, most, trees, found.words, used)
        else:
            begin(net, s, request, source)
            for _ in range(most):
                length = next_path(net, s, request, source, most, True)
                if length < 0:
                    break
                used = _append(found.words, used, s.labels.path[:length])
        found.ends[n + 1] = used


@helper
def _append(words: NDArray, used: int, path: NDArray) -> int:
    if used + 1 + len(path) > len(words):
        raise OutOfRoomError
    words[used] = len(path)
    for k in range(len(path)):
        words[used + 1 + k] = path[k]
    return used + 1 + len(path)


@helper
def _breadth_first(net: Instance, s: Search, i: int, tree: NDArray, forward: bool) -> int:
    """To half the demand's hops and one more. Returns how many routers `s.order` gets."""
    root, first = (net.src[i], net.first) if forward else (net.dst[i], net.first_in)
    tree[root, _STAMP] = i + 1
    tree[root, _ARC] = -1
    tree[root, _HOPS] = 0
    tree[root, _DELAY] = 0
    s.order[0] = root
    done = 0
    reached = 1
    while done < reached and tree[s.order[done], _HOPS] <= net.max_hops[i] // 2:
        u = s.order[done]
        done = done + 1
        for k in range(first[u], first[u + 1]):
            arc = k if forward else net.arcs_in[k]
            v = net.head[arc] if forward else net.tail[arc]
            if tree[v, _STAMP] != i + 1 and s.left[arc] >= net.bandwidth[i]:
                tree[v, _STAMP] = i + 1
                tree[v, _ARC] = arc
                tree[v, _HOPS] = tree[u, _HOPS] + 1
                tree[v, _DELAY] = tree[u, _DELAY] + net.delay[arc]
                s.order[reached] = v
                reached = reached + 1
    return reached


@helper
def _two_sided(
    net: Instance, s: Search, i: int, most: int, trees: NDArray, words: NDArray, used: int
) -> int:
    """Figure 2: through each router that both searches reach, the path that they make together."""
    out = trees[0]
    back = trees[1]
    count = 0
    _breadth_first(net, s, i, back, False)
    for v in s.order[: _breadth_first(net, s, i, out, True)]:
        hops = out[v, _HOPS] + back[v, _HOPS]
        arc = out[v, _ARC]
        if (
            count >= most
            or back[v, _STAMP] != i + 1
            or hops > min(net.max_hops[i], len(s.labels.path) - 1)
            or out[v, _DELAY] + back[v, _DELAY] > net.max_delay[i]
            # The router before has made the same path.
            or (
                arc >= 0
                and back[net.tail[arc], _STAMP] == i + 1
                and back[net.tail[arc], _ARC] == arc
            )
        ):
            continue
        u = v
        simple = True
        for position in range(out[v, _HOPS] - 1, -1, -1):
            s.labels.path[position] = out[u, _ARC]
            u = net.tail[out[u, _ARC]]
        u = v
        for position in range(out[v, _HOPS], hops):
            s.labels.path[position] = back[u, _ARC]
            u = net.head[back[u, _ARC]]
            if out[u, _STAMP] == i + 1 and out[u, _HOPS] < out[v, _HOPS]:
                simple &= net.tail[s.labels.path[out[u, _HOPS]]] != u
        if simple:
            used = _append(words, used, s.labels.path[:hops])
            count = count + 1
    return used
