"""What becomes of an admitted flow whose path fails."""

import qroute

# Only a-c-b is left after the failure, and `bulk` fills it.
NETWORK = {
    "version": 2,
    "topology": [["a", "b"], ["a", "c"], ["c", "b"]],
    "link_defaults": {"delay": "2ms", "bandwidth": "2Mbps"},
    "events": [{"at": "1s", "link_down": ["a", "b"]}],
    "duration": "4s",
}
BULK = {"name": "bulk", "from": "c", "to": "b", "rate": "3Mbps", "size": 1400, "route": ["c", "b"]}


def flow(name, src, policy, rate):
    return {"name": name, "from": src, "to": "b", "policy": policy, "rate": rate, "size": 1400}


def run(policies, *flows):
    result = qroute.run(NETWORK | {"policies": policies, "flows": [*flows, BULK]}, backend="sim")
    return {each.name: each for each in result.flows}


def test_it_is_demoted_where_its_waits_would_break_a_bystanders_bound():
    policies = {"tight": {"jitter": "8ms", "loss": "1%"}, "loose": {"delay": "80ms", "loss": "1%"}}
    moved, bystander = flow("moved", "a", "loose", "1Mbps"), flow("stays", "c", "tight", "300kbps")
    flows = run(policies, moved, bystander)
    assert (flows["stays"].admitted, flows["stays"].violated_s) == (True, 0)
    assert (flows["moved"].admitted, flows["moved"].paths[-1]) == (False, ("a", "c", "b"))
    assert flows["moved"].violated_s <= 1
    assert flows["bulk"].loss_pct > 50


def test_it_goes_before_a_flow_that_was_turned_away():
    """Both need d-a, and the late one has the higher priority."""
    policies = {"low": {"loss": "1%", "priority": 3}, "high": {"loss": "1%", "priority": 5}}
    early = flow("early", "d", "low", "1.2Mbps")
    late = flow("late", "d", "high", "1.2Mbps") | {"start": "0.5s"}
    keys = {"topology": [*NETWORK["topology"], ["d", "a"]], "policies": policies}
    early, late = qroute.run(NETWORK | keys | {"flows": [early, late]}, backend="sim").flows
    assert (early.admitted, early.paths[-1]) == (True, ("d", "a", "c", "b"))
    assert late.loss_pct > 10
