"""Quantities as people write them."""

import pytest

from qroute.model import units
from qroute.scenarios.loader import scenario_from_mapping
from qroute.support.errors import InputError


@pytest.mark.parametrize(
    ("text", "unit", "value"),
    [
        ("1h", "s", 3600),
        ("1.5 hours", "s", 5400),
        ("2 minutes", "ms", 120_000),
        ("30 seconds", "s", 30),
        ("1d", "s", 86_400),
        ("1GB", "B", 10**9),
        ("2GiB", "B", 2**31),
        ("1500 bytes", "B", 1500),
    ],
)
def test_units_that_people_write(text, unit, value):
    assert units.parse(text, unit) == value


@pytest.mark.parametrize(
    ("text", "cause"), [("5m", "minutes or milliseconds"), ("1h30min", "several units")]
)
def test_a_time_that_is_unclear_is_refused_with_the_mend(text, cause):
    with pytest.raises(InputError, match=cause):
        units.parse(text, "s")


def test_a_scenario_may_last_an_hour_with_arrivals_by_the_hour():
    call = {"from": "a", "to": "b", "arrivals": "600/h", "holding": "1s"}
    scenario = scenario_from_mapping({"topology": [["a", "b"]], "flows": [call], "duration": "1h"})
    assert scenario.duration_s == 3600
    assert len(scenario.flows) == pytest.approx(600, abs=100)
