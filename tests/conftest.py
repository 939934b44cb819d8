import os

import pytest

from benchmarks.measure import DATA
from qroute.support.jit import cache_folder
from qroute.testbed.backends.choice import obstacle

os.environ["QROUTE_CACHE"] = str(cache_folder())  # pytester moves HOME
pytest_plugins = ["pytester"]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        given = item.callspec.params if hasattr(item, "callspec") else {}
        if given.get("qroute_backend", "sim") != "sim":
            item.add_marker(pytest.mark.real_clock)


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
