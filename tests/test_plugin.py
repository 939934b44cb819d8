from tests.helpers import write


def test_a_failed_assertion_shows_the_flow_the_bound_the_value_and_the_path(pytester):
    write(pytester.path / "links.csv", "src,dst,delay_ms\na,b,30\nb,c,30\n")
    pytester.makepyfile("""
        import pytest

        @pytest.mark.qroute("links.csv")
        def test_call(testbed):
            assert testbed.backend == "sim"
            call = testbed.start_flow("a", "c", "voip", name="call")
            testbed.wait("1s")
            call.assert_qos(max_delay="50ms")

        def test_without_a_mark(testbed):
            pass
    """)
    result = pytester.runpytest_subprocess("--qroute-backend", "sim")
    result.assert_outcomes(failed=1, errors=1)
    result.stdout.fnmatch_lines(
        [
            "*needs a mark*",
            "*flow 'call' (a to c, voip):",
            "*delay was 60.000 ms; expected at most 50 ms",
            "*path: a → b → c",
        ]
    )
