"""The client against both servers: the engine's must refuse what BMv2's does."""

import pytest

import qroute
from qroute import InputError, Link
from qroute.controlplane.controller.tables import table
from qroute.controlplane.p4runtime.connection import Connection, DeposedError
from qroute.controlplane.p4runtime.election import outbidding, watching_id
from qroute.controlplane.p4runtime.switches import Operation
from qroute.support.errors import SwitchError
from tests.conftest import everywhere, with_real_hosts

PAIR = [Link("a", "b")]
pytestmark = pytest.mark.qroute(PAIR)


@everywhere
def test_a_batch_is_not_atomic_and_its_errors_name_the_router_and_table(testbed):
    hosts, call = table("hosts"), testbed.live.backend.call
    switches = testbed.live.control.running._switches
    rows = hosts.rows([1, 1, 1], "decapsulate", address=[7, 7, 8], port=3)
    with pytest.raises(SwitchError, match=r"router 'b'.*table hosts"):
        call(switches.write(Operation.INSERT, hosts, rows))
    assert {7, 8} < set(call(switches.read(hosts))[:, 1])
    call(switches.write(Operation.DELETE, hosts, rows[1:]))
    for operation in (Operation.MODIFY, Operation.DELETE):
        with pytest.raises(SwitchError):
            call(switches.write(operation, hosts, rows[:1]))


@with_real_hosts
def test_only_the_primary_client_may_write(testbed):
    hosts, call = table("hosts"), testbed.live.backend.call
    first, second = testbed.live.backend.switches(), testbed.live.backend.switches()
    testbed.stop_controller()
    assert call(first.connect())
    assert call(second.connect())
    rows = hosts.rows([0], "decapsulate", address=7, port=3)
    with pytest.raises(SwitchError, match="PERMISSION_DENIED"):
        call(first.write(Operation.INSERT, hosts, rows))
    call(second.write(Operation.INSERT, hosts, rows))
    for client in (first, second):
        call(client.close())


@with_real_hosts
def test_a_higher_client_is_outbid_only_once_it_has_left(testbed):
    """The engine remembers its id, as the specification asks, and BMv2 does not."""
    testbed.stop_controller()
    endpoint, hosts = testbed.live.backend._endpoint(0), table("hosts")

    async def take_turns():
        shell, ours = Connection(endpoint, 0), Connection(endpoint, 0)
        await shell.arbitrate(2**64)
        election = outbidding(0, watching_id())
        with pytest.raises(DeposedError, match="election id 1,0"):
            await ours.arbitrate(election)
        await shell.close()
        assert not (await ours.next_primacy()).is_taken
        await ours.arbitrate(election)
        await ours.write(Operation.INSERT, hosts, hosts.rows([0], "decapsulate", address=7, port=3))
        await ours.close()

    testbed.live.backend.call(take_turns())


def test_table_sizes_are_checked_before_anything_is_written(monkeypatch):
    from qroute.testbed.backends.sim_control import SimSwitches

    monkeypatch.setattr(table("transit"), "size", 20)
    monkeypatch.setattr(SimSwitches, "write", None)
    with pytest.raises(
        InputError, match="router 'a' needs 22 entries in table transit, whose limit is 20"
    ):
        qroute.start(PAIR, backend="sim")


@with_real_hosts
def test_a_large_failed_batch_still_reports_each_update(testbed):
    testbed.stop_controller()
    switches, call = testbed.live.backend.switches(), testbed.live.backend.call
    call(switches.connect())
    rows = table("link_state").rows([0] * 500, "link_down", port=range(1, 501), fault=1)
    with pytest.raises(SwitchError, match="500 updates failed"):
        call(switches.write(Operation.DELETE, table("link_state"), rows))
    call(switches.close())
