import shutil
import tempfile

import pytest

from qroute.testbed.backends.choice import BMV2
from tests.testbed.engine.p4runtime.switch import bmv2_at, client_at, engine_at


@pytest.fixture(params=["engine", pytest.param("bmv2", marks=pytest.mark.real_clock)])
def server(request):
    if request.param == "bmv2" and not shutil.which(BMV2):
        pytest.skip(f"{BMV2} is not on PATH")
    return request.param


@pytest.fixture
def free_address():
    with tempfile.TemporaryDirectory() as folder:  # pytest's paths are too long for a socket
        yield f"unix:{folder}/grpc"


@pytest.fixture
def address(server, free_address):
    """Of a switch without a program."""
    with (bmv2_at if server == "bmv2" else engine_at)(free_address):
        yield free_address


@pytest.fixture
def switch(server, address):
    """The primary client of a switch that runs entities.p4."""
    with client_at(address, is_bmv2=server == "bmv2") as client:
        assert client.load() == "OK"
        yield client
