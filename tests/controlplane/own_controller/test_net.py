"""What a controller is given, and how long its messages take."""

import asyncio

import pytest

import qroute
from qroute import Carrier, Digest, IdleTimeout, InputError, PacketIn, Restart
from qroute.cli.running.demo import EXAMPLES
from tests.conftest import everywhere, everywhere_with_stand_in
from tests.helpers import DIAMOND, until, write

LLDP = bytes.fromhex("0180c200000e" + "020000000099" + "88cc") + bytes(range(46))
OTHER = LLDP.replace(b"\x88\xcc", b"\x12\x34")
SLOW_CONTROL = {"topology": "line:2,delay=10ms", "program": "bridge", "sim": {"control": "7ms"}}


def listener(heard, first=None):
    async def listen(net):
        if first:
            await first(net)
        async for event in net.events():
            heard.append((round(net.time, 6), event))

    return listen


@everywhere_with_stand_in
def test_packets_digests_and_timeouts_reach_it_by_name(start_testbed):
    async def send(net):
        await net.switch("r1").insert("sources", {"mac": 5, "port": 2}, "known", idle_timeout=0.3)
        await net.switch("r0").send(LLDP, port=1)
        await net.switch("r0").send(OTHER, port=1)

    heard = []
    net = start_testbed("line:2", program="bridge", controller=listener(heard, send))
    until(net, lambda: any(isinstance(event, IdleTimeout) for _, event in heard))
    events = [event for _, event in heard]
    assert PacketIn("r1", LLDP, {"port": 1, "padding": 0}) in events
    assert Digest("r1", "new_source_t", {"mac": 0x020000000099, "port": 1}) in events
    assert IdleTimeout("r1", "sources", {"mac": 5, "port": 2}, 0) in events
    assert net.entries_written == 1


def test_on_sim_each_message_takes_the_control_delay(start_testbed):
    async def send(net):
        await net.switch("r1").insert("sources", {"mac": 5, "port": 2}, "known", idle_timeout=0.1)
        net.record("written", net.time)
        await asyncio.gather(*(net.switch(name).entries("sources") for name in net.routers))
        net.record("read", net.time)
        await net.switch("r0").send(LLDP, port=1)
        await net.switch("r0").send(OTHER, port=1)

    heard = []
    net = start_testbed(SLOW_CONTROL, controller=listener(heard, send))
    net.wait(0.0069)
    assert net.switch("r1").entries("sources") == []
    net.wait(0.0002)
    assert len(net.switch("r1").entries("sources")) == 1
    net.wait(0.15)
    assert net.recorded == {"written": [[0.014, 0.014]], "read": [[0.028, 0.028]]}
    # Out for 7 ms, across for 10 and back for 7. The switch looks for idle entries every 10 ms.
    times = [(time_s, type(event)) for time_s, event in heard]
    assert times == [(0.052, PacketIn), (0.052, Digest), (0.117, IdleTimeout)]


@everywhere
def test_it_hears_of_carrier_and_sees_the_links_that_have_it(start_testbed):
    heard, graphs = [], []

    async def watch(net):
        graphs.append(net.graph)
        async for event in net.events():
            heard.append(event)
            graphs.append(net.graph)

    links = [("a", "b", {"cost": 2}), ("a", "b", {"cost": 1}), ("b", "c", "7ms")]
    net = start_testbed(links, program="ecmp", controller=watch)
    net.wait(0.1)
    net.blackhole_link("b", "c")
    net.fail_link("a", "b", 2)
    net.wait(0.1)
    net.restore_link("a", "b", 2)
    until(net, lambda: len(heard) >= 4)
    ends = [("a", "b"), ("b", "a")]
    assert heard == [Carrier(a, 2, up, b) for up in (False, True) for a, b in ends]
    assert [graph["a"]["b"]["ports"] for graph in graphs[::2]] == [[2, 1], [1], [2, 1]]
    assert (graphs[0]["a"]["b"]["port"], graphs[0]["c"]["b"]["delay_ms"]) == (2, 7)


@everywhere_with_stand_in
def test_a_restarted_router_has_its_files_entries_and_requests_wait_for_it(start_testbed):
    heard, counts = [], []

    async def keep_reading(net):
        while True:
            counts.append(len(await net.switch("r1").entries("routes")))
            await net.sleep("20ms")

    async def add_a_route(net):
        await net.switch("r1").insert("routes", {"dst": "9.9.9.9/32"}, "drop")
        heard.append(asyncio.create_task(keep_reading(net)))

    controller = listener(heard, add_a_route)
    net = start_testbed("line:3", program="ecmp", entries="shortest-paths", controller=controller)
    until(net, lambda: counts)
    net.restart_router("r1")
    until(net, lambda: heard[1:] and counts[-1] != 4)
    assert [event for _, event in heard[1:]] == [Restart("r1")]
    assert set(counts) == {4, 3}
    assert net.path("r0", "r2") == ["r0", "r1", "r2"]


@everywhere
def test_it_runs_beside_qroutes_controller_and_stops_and_starts_with_it(start_testbed):
    heard, starts = [], []

    async def count_starts(net):
        starts.append((await net.switch("a").counter("port_tx", 1)).packets)

    net = start_testbed(DIAMOND, controller=listener(heard, count_starts))
    flow = net.start_flow("a", "d", "voip")
    until(net, lambda: heard)
    assert (heard[0][1].router, heard[0][1].name) == ("a", "new_flow_t")
    net.fail_link("a", "b")
    until(net, lambda: any(note.kind == "plan" for note in net.controller_log))
    assert flow.path == ["a", "c", "d"]
    assert {type(event) for _, event in heard} == {Digest, Carrier}  # and no probe

    net.stop_controller()
    heard.clear()
    net.restore_link("a", "b")
    net.wait(0.2)
    assert (heard, len(starts)) == ([], 1)
    net.start_controller()
    until(net, lambda: heard)
    assert starts[1] > starts[0]


def test_a_controller_that_only_listens_changes_nothing_of_qroutes_run():
    plain = qroute.run(EXAMPLES["failover"], backend="sim").as_json()
    assert (
        qroute.run(EXAMPLES["failover"], backend="sim", controller=listener([])).as_json() == plain
    )


def test_a_seed_gives_the_same_run_again():
    async def shuffle(net):
        while True:
            await net.sleep(net.random.random() / 10)
            port = net.random.choice([1, 2])
            await net.switch("r0").modify("next_hops", [0, 0], "to_port", {"port": port})
            net.record("sent", (await net.switch("r0").counter("sent", port)).packets)

    scenario = {
        "topology": "ring:5,jitter=1ms,loss=1%",
        "program": "ecmp",
        "entries": "shortest-paths",
        "flows": [{"from": "r0", "to": "r2", "pattern": "poisson"}],
    }
    runs = [qroute.run(scenario, backend="sim", controller=shuffle, seed=s) for s in (1, 1, 2)]
    assert runs[0].as_json() == runs[1].as_json()
    assert runs[0].recorded != runs[2].recorded
    assert len(runs[0].recorded["sent"]) > 100


def test_it_gets_the_scenarios_options_and_hosts(tmp_path):
    seen = {}

    @qroute.register_controller("look")
    async def look(net):
        seen.update(options=net.options, hosts=net.hosts, ports=net.switch("r1").ports)
        net.log("<looked>")

    text = """
        topology: line:2
        hosts: {web: {router: r1, ip: 10.9.0.1, mac: "02:00:00:00:00:aa"}}
        controller: {name: look, options: {every: 100ms, share: 0.5, k: [3, true], router: 010}}
    """
    path = write(tmp_path / "s.yaml", text)
    with qroute.start(path, backend="sim", controller={"options": {"share": 1}}) as net:
        net.wait(0.1)
        assert net.controller_log == [(0.0, "own", "<looked>")]
    assert seen["options"] == {"every": "100ms", "share": 1, "k": [3, True], "router": "010"}
    assert seen["hosts"] == {"web": ("r1", 2, "10.9.0.1", "02:00:00:00:00:aa")}
    assert seen["ports"] == {1: "r0", 2: "web"}


def test_a_sweep_takes_a_controller_from_a_script_to_its_workers():
    @qroute.register_controller("times")
    async def times(net):
        net.record("product", factor * net.options["by"])

    factor = 7
    scenario = {"topology": "line:2", "flows": [{"from": "r0", "to": "r1"}], "duration": "1s"}
    scenario["controller"] = {"name": "times"}
    swept = qroute.sweep(scenario, {"controller.options.by": [2, 3]}, seeds=2, jobs=2)
    assert [row["recorded.product.last"] for row in swept.rows()] == [14, 14, 21, 21]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("{name: nobody}", r"line 2: controller: unknown controller 'nobody'.*--plugin"),
        ("{name: a, command: b}", "line 2: controller: give a registered controller's `name`, or"),
        ("{options: {a: 1}}", "line 2: controller: `options` and `patience` are for a controller"),
        ("{name: none, options: 3}", "line 2: controller.options: "),
        ("{name: none, patience: 0s}", "line 2: controller.patience: "),
    ],
)
def test_a_scenario_that_names_it_wrongly_is_refused(tmp_path, keys, message):
    path = write(tmp_path / "s.yaml", f"topology: line:2\ncontroller: {keys}")
    with pytest.raises(InputError, match=f"s.yaml: {message}"):
        qroute.start(path, backend="sim")


def test_only_a_coroutine_of_one_argument_is_a_controller():
    async def of_nothing():
        pass

    with pytest.raises(InputError, match="made with `async def`"):
        qroute.register_controller("plain")(lambda net: None)
    with pytest.raises(InputError, match="takes one argument"):
        qroute.start("line:2", backend="sim", controller=of_nothing)
    with pytest.raises(InputError, match="cannot be the name of a controller"):
        qroute.register_controller(of_nothing)
