import pytest

from tests.controlplane.unattended.lab import BMV2, OURS, Lab, program


@pytest.fixture(params=[OURS, BMV2])
def kind(request):
    if not program(request.param):
        pytest.skip(f"{request.param} is not on PATH")
    return request.param


@pytest.fixture
def pair(kind, tmp_path):
    """Two switches that are not probed, so that nothing but the controller's own care is heard."""
    with Lab(tmp_path, kind, {"ab": 1}, controller={"probe_interval": "0s"}) as lab:
        yield lab
