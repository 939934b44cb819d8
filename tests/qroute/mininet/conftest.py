import pytest

import qroute.testbed.netns.compat  # noqa: F401

# isort: split
from mininet.net import Mininet

Mininet.inited = True  # its first-time set-up would change the machine's own kernel settings


@pytest.fixture
def warnings(monkeypatch):
    """What has gone to Mininet's log, which holds on to the first stderr that it saw."""
    said = []
    for module in ("link", "switch"):
        monkeypatch.setattr(f"qroute.mininet.{module}.warn", said.append)
    return said
