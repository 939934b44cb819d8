"""The user's controllers by name, and the one that a network runs."""

import inspect
import re
from collections.abc import Callable, Coroutine, Mapping
from dataclasses import dataclass, field
from typing import Any

from qroute.controlplane import plugins
from qroute.model import arguments
from qroute.support.errors import InputError, unknown

ControllerFunction = Callable[[Any], Coroutine[Any, Any, None]]  # it takes a `Net`

NONE = "none"  # stands for no controller, so that a sweep can compare with that
PATIENCE_S = 10.0
_registered: dict[str, ControllerFunction] = {}


def check_free(name: object) -> None:
    """Refuse a name that a controller cannot have."""
    if not isinstance(name, str) or not re.fullmatch(r"[\w.+-]+", name) or name == NONE:
        raise InputError(
            f'{name!r} cannot be the name of a controller; write @register_controller("mine")'
        )


def check_function(function: object) -> None:
    """Refuse what is not a coroutine function of one argument."""
    if not callable(function) or not any(
        map(inspect.iscoroutinefunction, (function, inspect.unwrap(function), function.__call__))
    ):
        raise arguments.wrong("the controller", function, "a function made with `async def`")
    try:
        inspect.signature(function).bind("net")
    except TypeError:
        raise InputError("a controller takes one argument, the network") from None


def register(name: str, function: ControllerFunction) -> None:
    """It replaces an earlier one with that name."""
    _registered[name] = function


def controller_names() -> list[str]:
    """With those of installed packages."""
    plugins.load_installed()
    return list(_registered)


def controller_function(name: str) -> ControllerFunction:
    """Raises `InputError` for a name that no controller has."""
    if name not in controller_names():
        known = [*controller_names(), NONE]
        raise InputError(f"{unknown('controller', name, known)} (--plugin adds your own)")
    return _registered[name]


@dataclass(frozen=True)
class OwnController:
    """`given` is a registered name, which is looked up where the run is made, or the function."""

    given: str | ControllerFunction
    options: Mapping[str, Any] = field(default_factory=dict)
    patience_s: float = PATIENCE_S  # of wall time, for which it may hold the run's clock up

    @property
    def name(self) -> str:
        """For messages and records."""
        if isinstance(self.given, str):
            return self.given
        return str(getattr(self.given, "__name__", type(self.given).__name__))

    @property
    def function(self) -> ControllerFunction:
        """The coroutine function itself."""
        return controller_function(self.given) if isinstance(self.given, str) else self.given
