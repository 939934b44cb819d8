"""The pytest plugin: fixtures that give a running testbed."""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import pytest

import qroute

if TYPE_CHECKING:
    from qroute.testbed.testbed import Testbed


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.getgroup("qroute").addoption(
        "--qroute-backend",
        default="auto",
        choices=("auto", "bmv2", "embedded", "sim"),
        help="the backend that qroute's testbeds run on (default: the first that this machine has)",
    )


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line(
        "markers", "qroute(network, **options): what the `testbed` fixture starts; see qroute.start"
    )


@pytest.fixture
def qroute_backend(request: pytest.FixtureRequest) -> str:
    """The value of --qroute-backend. Override or parametrize it to run on several backends."""
    return str(request.config.getoption("--qroute-backend"))


@pytest.fixture
def start_testbed(
    request: pytest.FixtureRequest, qroute_backend: str
) -> Iterator[Callable[..., "Testbed"]]:
    """`qroute.start`, for testbeds that end with the test. A file may be beside the test's own."""

    def start(network: Any, **options: Any) -> "Testbed":
        __tracebackhide__ = True
        if isinstance(network, str | os.PathLike) and (request.path.parent / network).is_file():
            network = request.path.parent / network
        try:
            testbed = qroute.start(network, **{"backend": qroute_backend, **options})
        except qroute.QrouteError as error:
            raise error.with_traceback(None) from None
        request.node.user_properties.append(("qroute_backend", testbed.backend))
        return running.enter_context(testbed)

    with contextlib.ExitStack() as running:
        yield start


@pytest.fixture
def testbed(request: pytest.FixtureRequest, start_testbed: Callable[..., "Testbed"]) -> "Testbed":
    """The running network that the test's `qroute` mark describes."""
    __tracebackhide__ = True
    mark = request.node.get_closest_marker("qroute")
    if mark is None:
        pytest.fail("the testbed fixture needs a mark: @pytest.mark.qroute('links.csv')", False)
    return start_testbed(*mark.args, **mark.kwargs)
