import os
import subprocess
import sys

from tests.helpers import ABILENE, cli, cli_json, write


def test_topo_lists_each_direction(tmp_path):
    rows = "src,dst,delay_ms,bandwidth_mbps\na,b,1,10\nb,a,2,\na,b,3,30\n"
    shown = cli_json("topo", write(tmp_path / "n.csv", rows))
    assert shown["routers"] == ["a", "b"]
    links = [
        (k["src"], k["dst"], k["delay_ms"], k["bandwidth_mbps"], k["cost"]) for k in shown["links"]
    ]
    assert links == [
        ("a", "b", 1, 10, 1),
        ("b", "a", 2, None, 1),
        ("a", "b", 3, 30, 1),
        ("b", "a", 3, 30, 1),
    ]


def test_plan_counts_the_routes_of_abilene():
    plan = cli_json("plan", ABILENE)
    assert (plan["routes"], plan["unroutable"]) == (1100, 0)
    assert plan["primary_entries"] < plan["source_destination_entries"]
    assert plan["backup_entries"] == 110  # one for each router and destination serves all policies


def test_trace_follows_backup_entries_and_exits_1_without_a_route():
    route = "trace", ABILENE, "--policy", "voip", "--from", "Seattle", "--to", "Denver"
    route += "--fail", "Denver", "Seattle"
    assert cli_json(*route)["routes"][0]["path"] == ["Seattle", "Sunnyvale", "Denver"]
    assert "link down" in cli(*route, "--fail", "Seattle", "Sunnyvale", status=1).stdout


def test_bad_input_exits_2_with_a_message(tmp_path):
    done = cli(
        "plan", write(tmp_path / "n.csv", "src,dst,delay_ms\na,b,1\nb,c,soon\n"), "--json", status=2
    )
    assert not done.stdout
    assert "n.csv: line 3: delay_ms: 'soon' is not a" in done.stderr
    assert (
        "did you mean 'topozoo/Abilene'" in cli("topo", "topohub:topozoo/Abiline", status=2).stderr
    )


def test_a_missing_backend_exits_3_and_the_doctor_says_how_to_get_it(tmp_path):
    bare = {"env": os.environ | {"PATH": str(tmp_path)}}
    assert "apt-get install" in cli("demo", "--backend", "embedded", status=3, **bare).stderr
    report = cli_json("doctor", **bare)
    assert report["auto"] == "sim"
    assert "mininet" in report["backends"]["embedded"]["advice"]


def test_a_plan_that_cannot_fit_in_memory_is_refused_with_the_estimate():
    assert "needs about 2,6" in cli("plan", "ring:60000", status=3).stderr


def test_planning_does_not_wait_for_grpc_or_the_engine():
    command = [sys.executable, "-X", "importtime", "-m", "qroute", "plan", "ring:4"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "qroute.scenarios.loader" in imported
    assert not imported & {"grpc", "google.protobuf", "qroute.testbed.engine.pipeline"}


def test_help_and_a_missing_argument_show_the_usage():
    """Typer and click have each broken these for some versions of the other."""
    assert "Usage: qroute run" in cli("run", "--help").stdout
    assert "Missing argument" in cli("run", status=2).stderr
