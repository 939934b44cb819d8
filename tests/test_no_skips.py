"""`--no-skips` leaves no way to skip a test."""

from tests import no_skips

TESTS = """
import pytest

@pytest.fixture
def switch():
    pytest.skip("no switch")

def test_by_a_fixture(switch): pass

@pytest.mark.skipif(True, reason="no compiler")
def test_by_a_mark(): pass

@pytest.mark.parametrize("case", [])
def test_without_cases(case): pass

def test_half_way():
    pytest.skip("no data")

@pytest.mark.xfail
def test_known_to_fail():
    assert False

def test_that_runs(): pass
"""


def test_every_kind_of_skip_fails_with_its_reason(pytester, monkeypatch):
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    monkeypatch.delenv("PYTEST_ADDOPTS", raising=False)
    pytester.makepyfile(test_some=TESTS, test_all="import pytest; pytest.importorskip('absent')")

    def run(*options):
        # As it ends, the inner run would turn off the outer one's tracebacks for a crash.
        always = "--continue-on-collection-errors", "-p", "no:faulthandler"
        return pytester.runpytest(*always, *options, plugins=[no_skips])

    run().assert_outcomes(passed=1, xfailed=1, skipped=5)
    strict = run("--no-skips")
    strict.assert_outcomes(passed=1, xfailed=1, failed=1, errors=4)
    for reason in ("no switch", "no compiler", "no data", "absent"):
        strict.stdout.fnmatch_lines([f"*{reason}*--no-skips*"])
