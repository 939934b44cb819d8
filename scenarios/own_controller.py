"""Which coroutine of the user's a network is to run, and with what options."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from qroute.controlplane.own_controller import catalogue
from qroute.controlplane.own_controller.catalogue import ControllerFunction, OwnController
from qroute.model import arguments
from qroute.model.quantities import seconds
from qroute.support.errors import InputError, at, unknown

_KEYS = ("name", "options", "patience")
# As JSON writes one, so that `010` and `1_000` stay text.
_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,99})(?P<real>(\.[0-9]+)?([eE][-+]?[0-9]{1,3})?)")
_TRUTH = {"true": True, "True": True, "false": False, "False": False}


class ControllerChoice(NamedTuple):
    """What one source says: the API, or a scenario. None leaves a thing open."""

    given: str | ControllerFunction | None = None
    options: Mapping[str, Any] | None = None
    patience_s: float | None = None

    def over(self, other: "ControllerChoice") -> "ControllerChoice":
        """This, and what it leaves open from `other`."""
        return ControllerChoice(
            self.given or other.given,
            {**(other.options or {}), **(self.options or {})},
            self.patience_s or other.patience_s,
        )

    def resolve(self) -> OwnController | None:
        """Raises `InputError` for a name that no controller has."""
        if self.given is None and (self.options or self.patience_s):
            raise InputError("`options` and `patience` are for a controller with a `name`")
        if self.given is None or self.given == catalogue.NONE:
            return None
        patience_s = self.patience_s or catalogue.PATIENCE_S
        controller = OwnController(self.given, self.options or {}, patience_s)
        catalogue.check_function(controller.function)
        return controller


def of_argument(given: object) -> ControllerChoice | None:
    """From `controller=`: a function, a registered name, or a dict of `name`, `options` and
    `patience`. It is None for anything else, which is a command."""
    is_name = isinstance(given, str) and given in (catalogue.NONE, *catalogue.controller_names())
    if is_name or callable(given):
        return ControllerChoice(given)  # type: ignore[arg-type]
    if not isinstance(given, Mapping):
        return None
    for key in given.keys() - set(_KEYS):
        raise unknown("key", str(key), _KEYS)
    name, options, patience = map(given.get, _KEYS)
    if not (name is None or isinstance(name, str) or callable(name)):
        raise arguments.wrong("name", name, "a controller's name, or its function")
    if not (options is None or isinstance(options, Mapping)):
        raise arguments.wrong("options", options, "a dict")
    with at("patience"):
        return ControllerChoice(name, options, None if patience is None else seconds(patience))


def typed(value: Any) -> Any:
    """A scenario's text, with its numbers and truth values as Python's.

    >>> typed({"every": "100ms", "paths": ["2", "0.5", "true"], "router": "010"})
    {'every': '100ms', 'paths': [2, 0.5, True], 'router': '010'}
    """
    if isinstance(value, dict):
        return {key: typed(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(typed, value))
    if isinstance(value, str) and (number := _NUMBER.fullmatch(value)):
        return float(value) if number["real"] else int(value)
    return _TRUTH.get(value, value)
