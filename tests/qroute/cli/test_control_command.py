"""`qroute control`, against BMv2 switches that the test starts on loopback."""

import contextlib
import subprocess

import pytest

from qroute.overlay.switch_map import load_map
from qroute.scenarios.loader import load_scenario
from qroute.scenarios.schemes.qroute.problems import problem_of
from tests.certificates import make_certificates
from tests.helpers import bmv2_takes, cli, cli_json, free_port, require_program, write
from tests.p4src.variants import edited_copy, scattered

SCENARIO = "topology: [[a, b]]\ncontroller: {probe_interval: 0s}\n"


@contextlib.contextmanager
def switches(folder, *options):
    require_program("simple_switch_grpc")
    lines, processes = ["switches:\n"], []
    try:
        for device, (name, other) in enumerate(("ab", "ba"), 1):
            address = f"127.0.0.1:{free_port()}"
            command = ["simple_switch_grpc", "--no-p4", "--device-id", str(device)]
            command += ["--thrift-port", str(free_port())] * bmv2_takes("--thrift-port")
            command += ["--", "--grpc-server-addr", address, "--cpu-port", "510", *options]
            processes.append(subprocess.Popen(command, stdout=subprocess.DEVNULL, cwd=folder))
            entry = f"address: '{address}', device_id: {device}, ports: {{{other}: 7}}"
            lines.append(f"  {name}: {{{entry}}}\n")
        (folder / "map.yaml").write_text("".join(lines))
        yield "control", write(folder / "s.yaml", SCENARIO), folder / "map.yaml", "--duration", 0
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.real_clock
def test_it_programs_switches_and_finds_nothing_to_do_the_second_time(tmp_path):
    with switches(tmp_path) as command:
        assert cli_json(*command)["entries_written"] > 50
        assert cli_json(*command)["entries_written"] == 0


@pytest.mark.real_clock
def test_it_loads_a_variant_and_tells_it_from_the_shipped_program(tmp_path):
    variant = "--program", edited_copy(tmp_path, scattered)
    with switches(tmp_path) as command:
        assert cli_json(*command, *variant)["entries_written"] > 50
        assert cli_json(*command, *variant, "--keep-pipeline")["entries_written"] == 0
        assert "another program" in cli(*command, "--keep-pipeline", status=3).stderr


@pytest.mark.real_clock
def test_it_programs_and_recognises_routers_that_split(tmp_path):
    with switches(tmp_path) as command:
        write(tmp_path / "s.yaml", SCENARIO.replace("[a, b]", "[a, b], [a, b]"))
        write(tmp_path / "map.yaml", (tmp_path / "map.yaml").read_text().replace(" 7}", " [7, 9]}"))
        assert cli_json(*command, "--planner", "spf")["entries_written"] > 50
        assert cli_json(*command, "--planner", "ecmp")["entries_written"] > 0
        assert cli_json(*command, "--planner", "ecmp")["entries_written"] == 0


@pytest.mark.real_clock
def test_tls_with_a_client_certificate(tmp_path):
    make_certificates(tmp_path)
    server = ["ssl", "with-client-auth", "cacert=ca.pem", "cert=switch.pem", "key=switch.key"]
    trust = ["--ca", tmp_path / "ca.pem"]
    identity = ["--cert", tmp_path / "client.pem", "--key", tmp_path / "client.key"]
    with switches(tmp_path, *(f"--grpc-server-{option}" for option in server)) as command:
        assert cli_json(*command, *trust, *identity)["entries_written"] > 50
        assert "router 'a' at 127.0.0.1" in cli(*command, *trust, status=3).stderr


def test_a_map_adds_its_protection_to_the_scenarios(tmp_path):
    network = "topology: [[a, b], [a, b], [a, b]]\nrisk_groups: {x: [[a, b, 1]], y: [[a, b, 2]]}"
    text = """\
        protect: routers
        risk_groups: {y: [[b, a, 3]], z: [[a, b]]}
        switches:
          a: {address: 'unix:a', device_id: 1, ports: {b: [9, 8, 7]}}
          b: {address: 'unix:b', device_id: 2}
    """
    scenario = load_scenario(write(tmp_path / "s.yaml", network))
    problem = problem_of(load_map(write(tmp_path / "map.yaml", text), scenario).scenario)
    cabled = problem.network
    ports = {
        name: set(cabled.port[cabled.arcs_of(links) & (cabled.src == 0)])
        for name, links in problem.risk_groups.items()
    }
    assert ports == {"x": {9}, "y": {7}, "z": {7, 8, 9}}
    assert problem.protect == "routers"


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("", "line 1: switches: router 'b' has no switch"),
        ("c: {address: 'unix:c', device_id: 2}", "line 3: switches.c: unknown router 'c'"),
        ("b: {address: 'unix:a', device_id: 1}", "'a' has this address and device id too"),
        ("b: {address: 'unix:b', device_id: 2, ports: {}}", "the link a - b has no port"),
        (
            "b: {address: 'unix:b', device_id: 2}\nprotect: all",
            "line 4: protect: unknown protection 'all'",
        ),
        (
            "b: {address: 'unix:b', device_id: 2}\nrisk_groups: {x: [[a, c]]}",
            "line 4: risk_groups.x[0]: unknown router 'c'",
        ),
    ],
)
def test_a_wrong_map_is_refused(tmp_path, entry, message):
    text = f"switches:\n  a: {{address: 'unix:a', device_id: 1}}\n  {entry}\n"
    files = write(tmp_path / "s.yaml", SCENARIO), write(tmp_path / "map.yaml", text)
    assert message in cli("control", *files, status=2, cwd=tmp_path).stderr
