import os

import pytest

from benchmarks.measure import DATA
from qroute.controlplane.jit import cache_folder
from qroute.testbed.backends.choice import obstacle

os.environ["QROUTE_CACHE"] = str(cache_folder())  # pytester moves HOME
pytest_plugins = ["pytester"]
VOID, RERUNS = "this machine could not keep time", 2
MOST_RERUNS, void_runs = 4, []  # in all, so that a stalling machine does not triple the time


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        given = item.callspec.params if hasattr(item, "callspec") else {}
        if given.get("qroute_backend", "sim") != "sim":
            item.add_marker(pytest.mark.real_clock)
        if judged_only_in_time(item):
            item.add_marker(pytest.mark.flaky(reruns=RERUNS, only_rerun=VOID))


def judged_only_in_time(item):
    """A void run is no verdict. Any other failure stands at once."""
    return item.get_closest_marker("real_clock") and item.path.name != "test_timekeeping.py"


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    try:
        return (yield)
    except Exception as error:
        if judged_only_in_time(item) and VOID in str(error):
            void_runs.append(item.nodeid)
            if item.execution_count > RERUNS or len(void_runs) > MOST_RERUNS:
                pytest.skip(VOID)
        raise


def require(backend):
    if reason := obstacle(backend):
        pytest.skip(f"{backend}: {reason}")
    return backend


def on(*backends):
    """Run a test on these backends."""
    return pytest.mark.parametrize("qroute_backend", backends, indirect=True)


everywhere = on("sim", "embedded", "bmv2")
with_real_hosts = on("embedded", "bmv2")


@pytest.fixture
def qroute_backend(request):
    return require(getattr(request, "param", "sim"))


@pytest.fixture
def data():
    """Finds a public test file, which is not part of the project."""

    def find(name):
        if not (DATA / name).exists():
            pytest.skip(f"{name} is not in the test data folder; set QROUTE_TEST_DATA")
        return DATA / name

    return find
