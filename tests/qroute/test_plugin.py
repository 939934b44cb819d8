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


def test_a_void_test_is_repeated_more_slowly_and_a_failed_one_is_not(pytester):
    pytester.makepyfile("""
        import pytest
        from qroute.testbed import timekeeping

        @pytest.mark.qroute("line:2", slow=2)
        def test_void_at_first(testbed):
            if testbed.slow < 6:
                raise timekeeping.error("it was busy")
            assert testbed.slow == 6

        @pytest.mark.qroute("line:2")
        def test_always_void(testbed):
            raise timekeeping.error(f"it was busy at {testbed.slow}")

        @pytest.mark.qroute("line:2")
        def test_failed(testbed):
            assert not testbed.routers
    """)
    result = pytester.runpytest_subprocess("--qroute-backend", "sim")
    assert result.parseoutcomes() == {"passed": 1, "failed": 2, "rerun": 3}
    result.stdout.fnmatch_lines(["*busy at 9*", "qroute repeated *test_void_at_first*it was busy"])
