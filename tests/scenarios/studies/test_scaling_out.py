"""A study gives the same results on one core, after an interruption, and on a cluster."""

import json
import os
import signal
import subprocess

import pytest

from tests.helpers import INTERRUPTIBLE, QROUTE, cli, cli_json, eventually, local_cluster, write

DONE = ".4d-*/[0-9]*.json"  # the files of finished cases
# Slow enough to be interrupted.
PLUGIN = """
import time
import qroute

@qroute.register_algorithm("slow")
def slow(graph, source, target, bounds):
    time.sleep(0.02)
"""


@pytest.fixture(scope="module")
def words(tmp_path_factory):
    plugin = write(tmp_path_factory.mktemp("plugin") / "slow.py", PLUGIN)
    algorithms = "--algorithm", "larac", "--algorithm", "slow"
    return ["study", "4d", *algorithms, "--requests", "7", "--seeds", "1", "--plugin", str(plugin)]


def untimed(result):
    return [{k: v for k, v in row.items() if "time" not in k} for row in result["rows"]]


@pytest.fixture(scope="module")
def local(words, tmp_path_factory):
    return untimed(cli_json(*words, "--jobs", 1, "--out", tmp_path_factory.mktemp("local")))


def launch(words, folder, *more):
    """Returns once some cases are done."""
    command = [*INTERRUPTIBLE, *words, "--out", folder, "--json", *more]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    study = subprocess.Popen(command, **pipes)
    eventually(lambda: study.poll() is not None or len(list(folder.glob(DONE))) >= 4, 120)
    assert study.poll() is None, study.stderr.read()
    return study


def test_an_interrupted_study_resumes(words, local, tmp_path):
    with launch(words, tmp_path, "--jobs", "2") as study:
        study.send_signal(signal.SIGINT)
        assert "Traceback" not in study.communicate(timeout=30)[1]
    assert not (tmp_path / "4d.csv").exists()
    done = subprocess.run([*QROUTE, *words, "--out", tmp_path, "--json"], capture_output=True)
    assert b"Resuming" in done.stderr
    assert untimed(json.loads(done.stdout)) == local
    assert not list(tmp_path.glob(".4d-*"))


def test_a_cluster_that_loses_a_worker_gives_the_local_results(words, local, tmp_path):
    with (
        local_cluster(2, threads=1) as cluster,
        launch(words, tmp_path, "--cluster", cluster.scheduler_address) as study,
    ):
        os.kill(cluster.workers[0].pid, signal.SIGKILL)
        assert study.poll() is None
        output, errors = study.communicate(timeout=120)
    assert study.returncode == 0, errors
    assert untimed(json.loads(output)) == local


def test_a_scheduler_without_workers_is_said_to_be_waited_for(words, tmp_path):
    with local_cluster(0, threads=1) as cluster:
        command = [*QROUTE, *words, "--out", tmp_path, "--cluster", cluster.scheduler_address]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as study:
            try:
                assert any("no workers, so the study is waiting" in line for line in study.stderr)
            finally:
                study.kill()


@pytest.mark.parametrize(
    "words", ["failures --algorithm larac", "4d --planner exact", "overhead --network ring:4"]
)
def test_a_study_refuses_an_option_that_it_would_ignore(words):
    name, option, _ = words.split()
    done = cli("study", *words.split(), status=2)
    assert f"{option} does not apply to the study {name}" in done.stderr
