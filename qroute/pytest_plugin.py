"""The pytest plugin: fixtures that give a running testbed, and repeats of void tests."""

import contextlib
import os
from collections.abc import Callable, Generator, Iterator
from pathlib import Path
from typing import Any

import pytest

import qroute

_SLOWER = pytest.StashKey[int]()  # how many of a test's repeats have slowed its clock
_TESTBEDS = pytest.StashKey[list["qroute.Testbed"]]()  # of its last attempt


def pytest_addoption(parser: pytest.Parser) -> None:
    """Add --qroute-backend."""
    parser.getgroup("qroute").addoption(
        "--qroute-backend",
        default="auto",
        choices=("auto", "bmv2", "embedded", "sim"),
        help="the backend that qroute's testbeds run on (default: the first that this machine has)",
    )


def pytest_configure(config: pytest.Config) -> None:
    """Add the `qroute` mark."""
    config.addinivalue_line(
        "markers", "qroute(network, **options): what the `testbed` fixture starts; see qroute.start"
    )


def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    """A void test is repeated, by pytest-rerunfailures. Any other failure stands at once."""
    if config.pluginmanager.hasplugin("rerunfailures"):
        for item in items:
            uses_testbed = "start_testbed" in getattr(item, "fixturenames", ())
            if uses_testbed and not item.get_closest_marker("flaky"):
                from qroute.testbed.timekeeping import REPEATS, VOID

                item.add_marker(pytest.mark.flaky(reruns=REPEATS, only_rerun=VOID))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(
    item: pytest.Item, call: pytest.CallInfo
) -> Generator[None, Any, Any]:
    """Real programs would measure a slower clock, so a test that runs any keeps its speed."""
    if call.excinfo and _TESTBEDS in item.stash and call.excinfo.errisinstance(qroute.MachineError):
        ran_programs = any(testbed.live.ran_programs for testbed in item.stash[_TESTBEDS])
        item.stash[_SLOWER] = item.stash.get(_SLOWER, 0) + (not ran_programs)
    return (yield)


def pytest_terminal_summary(terminalreporter: Any) -> None:
    """Say which tests were repeated, and why."""
    for report in terminalreporter.stats.get("rerun", ()):
        if any(name == "qroute_backend" for name, _ in report.user_properties):
            crash = getattr(report.longrepr, "reprcrash", None)
            reason = str(crash.message if crash else "").partition(". That says")[0]
            terminalreporter.write_line(f"qroute repeated {report.nodeid} after {reason}")


@pytest.fixture
def qroute_backend(request: pytest.FixtureRequest) -> str:
    """The value of --qroute-backend. Override or parametrize it to run on several backends."""
    return str(request.config.getoption("--qroute-backend"))


def _beside(folder: Path, given: Any) -> Any:
    """With each name of a file in `folder`, or of a variant of QROUTE there, as its path."""
    if isinstance(given, dict):
        return {key: _beside(folder, value) for key, value in given.items()}
    if isinstance(given, list):
        return [_beside(folder, item) for item in given]
    is_there = isinstance(given, str | os.PathLike) and (
        os.path.isfile(folder / given) or os.path.isfile(folder / given / "p4src" / "qroute.p4")
    )
    return folder / given if is_there else given


@pytest.fixture
def start_testbed(
    request: pytest.FixtureRequest, qroute_backend: str
) -> Iterator[Callable[..., "qroute.Testbed"]]:
    """`qroute.start`, for testbeds that end with the test. A file may be beside the test's own."""

    def start(network: Any, **options: Any) -> "qroute.Testbed":
        from qroute.testbed.timekeeping import check_slow, slower

        __tracebackhide__ = True
        network = _beside(request.path.parent, network)
        for key in options.keys() & {"program", "entries"}:
            options[key] = _beside(request.path.parent, options[key])
        try:
            options["slow"] = slower(check_slow(options.get("slow", 1)), stash.get(_SLOWER, 0))
            testbed = qroute.start(network, **{"backend": qroute_backend, **options})
        except qroute.QrouteError as error:
            raise error.with_traceback(None) from None
        request.node.user_properties.append(("qroute_backend", testbed.backend))
        request.node.user_properties.append(("qroute_slow", testbed.slow))
        stash[_TESTBEDS].append(testbed)
        return running.enter_context(testbed)

    stash = request.node.stash
    stash[_TESTBEDS] = []
    with contextlib.ExitStack() as running:
        yield start


@pytest.fixture
def testbed(
    request: pytest.FixtureRequest, start_testbed: Callable[..., "qroute.Testbed"]
) -> "qroute.Testbed":
    """The running network that the test's `qroute` mark describes."""
    __tracebackhide__ = True
    mark = request.node.get_closest_marker("qroute")
    if mark is None:
        pytest.fail("the testbed fixture needs a mark: @pytest.mark.qroute('links.csv')", False)
    return start_testbed(*mark.args, **mark.kwargs)
