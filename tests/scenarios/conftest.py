import pytest

from qroute.scenarios.sweep import worker


@pytest.fixture
def planned(monkeypatch):
    """The problem of each plan that a sweep's worker in this process makes."""
    plans, get_plan = [], worker._plan
    problems = []

    def record(*given):
        plan = get_plan(*given)
        if not any(plan is earlier for earlier in plans):
            plans.append(plan)
            problems.append(plan.problem)
        return plan

    monkeypatch.setattr(worker, "_plan", record)
    return problems
