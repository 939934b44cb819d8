"""The planners by name: the compiled ones, the baselines, and any that a user registers."""

import functools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from qroute.controlplane import plugins
from qroute.model.policy import Policy
from qroute.support.errors import InputError, unknown

Path = str | Sequence[str]  # a neighbour, or a whole path
Way = Path | Mapping[Any, float]  # one of those, or several with their weights
# It takes a networkx graph, a policy and a destination, and gives each router's ways on.
PlannerFunction = Callable[[Any, Policy, str], Mapping[str, Way | Sequence[Way]]]

COMPILED = ("exact", "paper")
# What follows a colon is the IGP's metric, in place of cost. No user's planner has such a name.
_BY_COST = ("spf", "ecmp", "lfa", "ti-lfa")
BASELINES = (*_BY_COST, *(f"{name}:delay" for name in _BY_COST))
_ADDED_LATER = ("ecmp",)  # users have given these names to their own planners, which go first
ALL = "all"  # stands for every planner, where a command takes several
_registered: dict[str, PlannerFunction] = {}


def check_free(name: str) -> None:
    """Refuse a name that a user's planner cannot have."""
    if not isinstance(name, str) or not re.fullmatch(r"[\w.+-]+", name) or name == ALL:
        raise InputError(
            f'{name!r} cannot be the name of a planner; write @register_planner("mine")'
        )
    if is_built_in(name) and name not in _ADDED_LATER:
        raise InputError(f"{name!r} is the name of a built-in planner")


def is_built_in(name: str) -> bool:
    """Whether a name stands for one of qroute's own planners."""
    return name in (*COMPILED, *BASELINES) and name not in _registered


def is_baseline(name: str) -> bool:
    """Whether it stands for one of those that route as an IGP does."""
    return name in BASELINES and name not in _registered


def register(name: str, function: PlannerFunction) -> None:
    """It replaces an earlier one of the user's with that name."""
    _registered[name] = function


def planner_names() -> list[str]:
    """Ours, and then those of plugins."""
    plugins.load_installed()
    return list(dict.fromkeys([*COMPILED, *BASELINES, *_registered]))


def check_planner(name: str) -> None:
    """Refuse a name that no planner has."""
    is_ours = isinstance(name, str) and name in (*COMPILED, *BASELINES)
    if not is_ours and (not isinstance(name, str) or name not in planner_names()):
        raise InputError(
            f"{unknown('planner', str(name), planner_names())} (--plugin adds your own)"
        )


def select_planners(text: str) -> list[str]:
    """The planners of a list such as `exact,lfa`, or `all`."""
    names = planner_names() if text == ALL else [name.strip() for name in text.split(",")]
    for name in names:
        check_planner(name)
    return list(dict.fromkeys(names))


def igp_metric(name: str) -> str:
    """What a planner's shortest paths add up: `delay` if its name says so, or else `cost`."""
    return name.partition(":")[2] or "cost"


def planner_function(name: str) -> PlannerFunction:
    """That of a planner which is not compiled."""
    if is_baseline(name):
        from qroute.controlplane.planner.custom import baselines  # networkx is slow to import

        function = getattr(baselines, name.partition(":")[0].replace("-", "_"))
        return functools.partial(function, metric=igp_metric(name))
    check_planner(name)
    return _registered[name]
