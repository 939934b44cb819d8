"""The public way to add a controller."""

from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from qroute.controlplane.own_controller import catalogue

F = TypeVar("F", bound=Callable[..., Coroutine[Any, Any, Any]])


def register_controller(name: str) -> Callable[[F], F]:
    """A decorator for `async def function(net)`, to use it as a controller by `name`.

    The function starts with the run, and runs on its clock, on every backend. `net` is a `Net`,
    through which it reads and writes switches, hears events and records figures::

        @qroute.register_controller("count")
        async def count(net):
            while True:
                await net.sleep("100ms")
                sent = await net.switch("r0").counter("sent", 1)
                net.record("packets", sent.packets)

    A scenario names it with `controller: {name: count}`. An exception that it does not catch ends
    the run. Raises `InputError` for a function that is not a coroutine of one argument.
    """
    catalogue.check_free(name)

    def decorate(function: F) -> F:
        catalogue.check_function(function)
        catalogue.register(name, function)
        return function

    return decorate
