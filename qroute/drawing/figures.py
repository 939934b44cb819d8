"""Draws a network with Matplotlib."""

import io
import warnings
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from numpy.typing import NDArray

from qroute.controlplane.planner.entries import PIN_PORTS, PORT, PORTS_LOW, ROUTER
from qroute.controlplane.planner.plan import Plan
from qroute.controlplane.planner.splits import SPLIT_PORT
from qroute.drawing.layout import place_routers
from qroute.model.network import Network
from qroute.p4src.qroute import PORT_BITS
from qroute.support.errors import unknown

SUFFIXES = (".png", ".svg", ".pdf")
_LABELLED_UP_TO = 120


def draw_network(network: Network, suffix: str) -> bytes:
    """A picture of the routers and links, in the format of a file's suffix."""
    axes, _ = _canvas(network, suffix, "#8a94a3")
    return _render(axes, suffix)


def draw_dags(plan: Plan, policy: str, destination: int, suffix: str) -> bytes:
    """The next hops of the primary entries, and the first hops of the backup entries' detours."""
    network, entries = plan.problem.network, plan.entries[policy][destination]
    axes, points = _canvas(network, suffix, "#dde2e8")
    beyond = dict(zip(zip(network.src, network.port, strict=True), network.dst, strict=True))
    primary = np.concatenate([*map(entries.primary_at, range(len(network.routers)))])
    primary = primary[primary[:, PORT] != SPLIT_PORT][:, [ROUTER, PORT]]
    stacks = entries.backup[:, [ROUTER, PORTS_LOW]], entries.alternates[:, [ROUTER, PIN_PORTS]]
    detours = np.concatenate([*stacks, entries.shared_backup()[:, [ROUTER, PORTS_LOW]]])
    detours[:, 1] %= 1 << PORT_BITS  # each one's first port
    if splitting := entries.splitting:
        for router, groups in splitting.every.items():
            for group in groups:
                members = [(router, member.port) for member in group]
                if group is splitting.first.get(router):
                    primary = np.concatenate([primary, members])
                else:
                    detours = np.concatenate([detours, members])
    for name, colour, style, bend, exits in (
        ("primary", "#1f66d0", "-", 0, primary),
        ("backup", "#e08600", "--", 0.15, detours),
    ):
        look = {
            "color": colour,
            "linestyle": style,
            "linewidth": 1.5 if len(points) <= _LABELLED_UP_TO else 0.4,
        }
        axes.plot([], [], label=name, **look)
        arrow = look | {
            "arrowstyle": "-|>",
            "shrinkA": 5,
            "shrinkB": 5,
            "connectionstyle": f"arc3,rad={bend}",
        }
        for router, port in np.unique(exits[exits[:, 1] > 0], axis=0).tolist():
            axes.annotate("", points[beyond[router, port]], points[router], arrowprops=arrow)
    axes.scatter(*points[destination], s=260, marker="*", color="#17794a", zorder=4)
    axes.set_title(f"{policy}, towards {network.routers[destination]}", parse_math=False)
    axes.legend()
    return _render(axes, suffix)


def _canvas(network: Network, suffix: str, link_colour: str) -> tuple[Any, NDArray]:
    if suffix.lower() not in SUFFIXES:
        raise unknown("picture type", suffix, SUFFIXES)
    points, few = place_routers(network), len(network.routers) <= _LABELLED_UP_TO
    axes: Any = Figure(figsize=(11, 8), layout="constrained").subplots()
    ends = np.stack([network.src, network.dst], axis=1)[network.link_arc]
    axes.add_collection(
        LineCollection(list(points[ends]), colors=link_colour, linewidths=1 if few else 0.3)
    )
    axes.scatter(*points.T, s=40 if few else 4, color="#1f3a5f", zorder=3)
    for name, point in zip(network.routers if few else (), points, strict=False):
        offset = {"xytext": (5, 5), "textcoords": "offset points"}
        axes.annotate(name[:40], point, **offset, fontsize=8, parse_math=False)
    axes.set(aspect="equal")
    axes.margins(0.08)
    axes.set_axis_off()
    return axes, points


def _render(axes: Any, suffix: str) -> bytes:
    picture = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        axes.figure.savefig(picture, format=suffix[1:].lower(), dpi=130, bbox_inches="tight")
    return picture.getvalue()
