"""What QROUTE's planner is asked about a scenario, for the commands that only QROUTE has."""

from qroute.controlplane.planner.plan import Problem
from qroute.scenarios.scenario import Scenario
from qroute.testbed.scheme import only_qroute
from qroute.testbed.schemes.qroute.scheme import QrouteScheme


def qroute_of(scenario: Scenario, needed: str = "routes to plan") -> QrouteScheme:
    """A scenario's scheme. Raises `InputError` if that is another, which lacks what is `needed`."""
    if not isinstance(scenario.scheme, QrouteScheme):
        raise only_qroute(needed).at(scenario.name)
    return scenario.scheme


def problem_of(scenario: Scenario) -> Problem:
    """Its network and policies, with nothing on the links."""
    return qroute_of(scenario).problem(scenario)


def loaded_problem(scenario: Scenario) -> Problem:
    """With its flows that need bandwidth or a path of their own."""
    return qroute_of(scenario).loaded_problem(scenario)
