"""Action profiles and selectors on both servers. The members that flows take are BMv2's."""

from qroute.controlplane.p4runtime.protos import p4r
from tests.testbed.engine.p4runtime.switch import answering, call, default, entry, id_of


def member(number, value=None, profile="hashed"):
    action = None if value is None else answering(value)
    found = {"action_profile_id": id_of(profile), "member_id": number, "action": action}
    return p4r.Entity(action_profile_member=found)


def group(number, *weights, profile="hashed", **more):
    """Each of `weights` is a member's id and its weight."""
    members = [{"member_id": member_id, "weight": weight} for member_id, weight in weights]
    found = {"action_profile_id": id_of(profile), "group_id": number, "members": members, **more}
    return p4r.Entity(action_profile_group=found)


def one_shot(key, *weights):
    """Each of `weights` is an answer and its weight."""
    actions = [{"action": answering(v), "weight": weight} for v, weight in weights]
    action_set = {"action_profile_actions": actions}
    return entry("spread", key, action={"action_profile_action_set": action_set})


def to_member(key, number):
    return entry("shared", key, action={"action_profile_member_id": number})


def to_group(key, number):
    return entry("spread", key, action={"action_profile_group_id": number})


def picks(switch, key):
    """The answers for sixteen flows."""
    return "".join(str(switch.result("spread", a=key, c=flow)) for flow in range(16))


def test_entries_share_a_member(switch):
    switch.insert(to_member(1, 5), status="NOT_FOUND", bmv2="INVALID_ARGUMENT")
    switch.insert(member(5, 50, "plain"), to_member(1, 5), to_member(2, 5))
    switch.insert(member(5, 51, "plain"), status="ALREADY_EXISTS")
    switch.insert(member(6, None, "plain"), status="INVALID_ARGUMENT")
    switch.modify(member(6, 60, "plain"), status="NOT_FOUND")
    switch.insert(entry("shared", 3, action=answering(1)), status="INVALID_ARGUMENT")
    switch.modify(member(5, 2**127, "plain"))
    assert [switch.result("shared", a=a) for a in (1, 2, 3)] == [2**127, 2**127, 0]
    assert switch.read(member(0, None, "plain")) == [member(5, 2**127, "plain")]
    assert switch.read(entry("shared", 2)) == [to_member(2, 5)]
    switch.insert(member(6, 60, "plain"), member(7, 70, "plain"))
    switch.insert(member(8, 80, "plain"), status="RESOURCE_EXHAUSTED", bmv2="OK")
    switch.modify(to_member(1, 6))
    assert switch.result("shared", a=1) == 60
    switch.delete(member(5, None, "plain"), status="FAILED_PRECONDITION", bmv2="UNKNOWN")
    switch.delete(entry("shared", 2), member(5, None, "plain"))
    for senseless in (member(0, 1, "plain"), group(1, profile="plain")):
        switch.insert(senseless, status="INVALID_ARGUMENT", bmv2="OK")


def test_a_group_spreads_flows_by_weight(switch):
    switch.insert(member(3, 3), member(1, 1), member(2, 2))
    weighted = group(7, (1, 2), (2, 1), (3, 2))
    switch.insert(weighted, to_group(1, 7))
    assert picks(switch, 1) == "3323133331333331"
    [found] = switch.read(group(0))
    found.action_profile_group.members.sort(key=lambda m: m.member_id)
    assert found == weighted
    assert switch.read(entry("spread")) == [to_group(1, 7)]
    switch.modify(member(1, 9))
    assert picks(switch, 1) == "3323933339333339"
    switch.modify(group(7, (2, 3), (3, 2)))
    assert picks(switch, 1) == "3333233222323332"
    switch.delete(member(1))
    switch.insert(member(4, 4), group(8, (4, 2), (2, 1)), to_group(2, 8))
    assert picks(switch, 2) == "4224242224444424"
    switch.delete(group(7), status="FAILED_PRECONDITION", bmv2="UNKNOWN")
    switch.delete(entry("spread", 1), group(7), member(3))
    switch.delete(member(4), status="FAILED_PRECONDITION", bmv2="UNKNOWN")


def test_a_malformed_group_is_refused(switch):
    switch.insert(member(1, 1), group(1, (1, 1), max_size=2))
    switch.insert(group(1), status="ALREADY_EXISTS")
    switch.insert(group(2, (9, 1)), status="NOT_FOUND")
    switch.insert(group(3, (1, 0)), status="INVALID_ARGUMENT")
    switch.insert(group(4, (1, 1), (1, 1)), status="INVALID_ARGUMENT")
    switch.insert(group(5, (1, 9)), status="RESOURCE_EXHAUSTED")
    switch.insert(group(6, max_size=9), status="INVALID_ARGUMENT")
    switch.modify(group(1, (1, 3), max_size=2), status="RESOURCE_EXHAUSTED")
    switch.modify(group(1, (1, 1), max_size=3), status="INVALID_ARGUMENT")
    assert len(switch.read(group(0))) == switch.either(1, bmv2=5)
    switch.insert(to_group(1, 77), status="NOT_FOUND", bmv2="INVALID_ARGUMENT")
    switch.insert(one_shot(1, (1, 1)), status="INVALID_ARGUMENT")
    watching = group(8, (1, 1))
    watching.action_profile_group.members[0].watch_port = b"\1"
    switch.insert(watching, status="UNIMPLEMENTED", bmv2="OK")


def test_an_entry_that_points_to_an_empty_group_runs_no_action(switch):
    switch.insert(member(1, 1), group(8), group(9, (1, 1)), to_group(2, 9))
    switch.insert(to_group(1, 8), bmv2="UNKNOWN")
    assert switch.result("spread", a=2) == 1
    switch.modify(group(9))
    if not switch.is_bmv2:  # which then goes on from an uninitialized pointer to its next table
        assert [switch.result("spread", a=a) for a in (1, 2)] == [0, 0]


def test_the_default_entry_of_a_table_with_a_profile_is_a_constant_no_action(switch):
    nothing = switch.either(call("NoAction"), bmv2=None)
    assert switch.read(default("shared")) == [default("shared", nothing)]
    switch.insert(member(5, 50, "plain"))
    for changed in (default("shared", {"action_profile_member_id": 5}), default("shared")):
        switch.modify(changed, status="PERMISSION_DENIED", bmv2="INVALID_ARGUMENT")
    assert switch.result("shared", a=1) == 0


def test_an_action_set_makes_its_own_group(switch):
    first, second = one_shot(1, (1, 1), (2, 2)), one_shot(2, (3, 1), (4, 1), (5, 3))
    switch.insert(first, second)
    switch.insert(first, status="ALREADY_EXISTS")
    assert (picks(switch, 1), picks(switch, 2)) == ("1222212221112122", "3353433555353335")
    assert switch.read(entry("spread", 2)) == [second]
    switch.modify(one_shot(1, (6, 2), (7, 1)))
    switch.modify(one_shot(2, (8, 4), (9, 1)))
    assert (picks(switch, 1), picks(switch, 2)) == ("6667666666667667", "8888888998898888")
    assert switch.read(member(0)) == switch.either([], bmv2="INVALID_ARGUMENT")
    switch.insert(one_shot(3, (1, 0)), status="INVALID_ARGUMENT")
    switch.insert(one_shot(3, (1, 9)), status="INVALID_ARGUMENT", bmv2="RESOURCE_EXHAUSTED")
    switch.insert(one_shot(3), status="UNIMPLEMENTED")
    switch.insert(member(1, 1), status="INVALID_ARGUMENT")
    switch.delete(first, second)
    switch.insert(member(1, 1))
