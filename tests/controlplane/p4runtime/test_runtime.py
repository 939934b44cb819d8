"""A switch as seen by a client that is not its controller."""

import asyncio
from unittest import mock

from qroute.controlplane.p4runtime.connection import Endpoint
from qroute.controlplane.p4runtime.protos import p4r
from qroute.controlplane.p4runtime.runtime import RemoteRuntime


def test_a_bmv2_that_is_still_loading_its_first_program_has_none():
    runtime = RemoteRuntime(Endpoint("a", "unix:unused", 1))
    runtime._connection = mock.AsyncMock()
    runtime._connection.get_config.return_value = p4r.ForwardingPipelineConfig()
    assert asyncio.run(runtime.program()) is None
