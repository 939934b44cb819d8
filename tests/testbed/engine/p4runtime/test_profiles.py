"""Action profiles and selectors on both servers. The members that flows take are BMv2's."""

from qroute.controlplane.p4runtime.protos import p4r
from tests.testbed.engine.p4runtime.switch import (
    DELETE,
    INSERT,
    MODIFY,
    SHARED,
    SPREAD,
    call,
    entry,
    id_of,
)


def member(number, value=None, profile="hashed"):
    action = None if value is None else call("answer", value=value)
    found = {"action_profile_id": id_of(profile), "member_id": number, "action": action}
    return p4r.Entity(action_profile_member=found)


def group(number, *weights, profile="hashed", **more):
    """Each of `weights` is a member's id and its weight."""
    members = [{"member_id": member_id, "weight": weight} for member_id, weight in weights]
    found = {"action_profile_id": id_of(profile), "group_id": number, "members": members, **more}
    return p4r.Entity(action_profile_group=found)


def one_shot(key, *weights):
    """Each of `weights` is an answer and its weight."""
    actions = [{"action": call("answer", value=v), "weight": weight} for v, weight in weights]
    action_set = {"action_profile_actions": actions}
    return entry("spread", key, action={"action_profile_action_set": action_set})


def to_group(key, number):
    return entry("spread", key, action={"action_profile_group_id": number})


def picks(switch, key):
    """The answers for sixteen flows."""
    return "".join(str(switch.result(SPREAD, a=key, c=flow)) for flow in range(16))


def test_entries_share_a_member(switch):
    def to_member(key, number):
        return entry("shared", key, action={"action_profile_member_id": number})

    assert switch.write(INSERT, to_member(1, 5)) == switch.either(
        "NOT_FOUND", bmv2="INVALID_ARGUMENT"
    )
    assert switch.write(INSERT, member(5, 50, "plain"), to_member(1, 5), to_member(2, 5)) == "OK"
    assert switch.write(INSERT, member(5, 51, "plain")) == "ALREADY_EXISTS"
    assert switch.write(INSERT, member(6, None, "plain")) == "INVALID_ARGUMENT"
    assert switch.write(MODIFY, member(6, 60, "plain")) == "NOT_FOUND"
    assert (
        switch.write(INSERT, entry("shared", 3, action=call("answer", value=1)))
        == "INVALID_ARGUMENT"
    )
    assert switch.write(MODIFY, member(5, 2**127, "plain")) == "OK"
    assert [switch.result(SHARED, a=a) for a in (1, 2, 3)] == [2**127, 2**127, 0]
    assert switch.read(member(0, None, "plain")) == [member(5, 2**127, "plain")]
    assert switch.read(entry("shared", 2)) == [to_member(2, 5)]
    assert switch.write(INSERT, member(6, 60, "plain"), member(7, 70, "plain")) == "OK"
    assert switch.write(INSERT, member(8, 80, "plain")) == switch.either(
        "RESOURCE_EXHAUSTED", bmv2="OK"
    )
    assert switch.write(MODIFY, to_member(1, 6)) == "OK"
    assert switch.result(SHARED, a=1) == 60
    assert switch.write(DELETE, member(5, None, "plain")) == switch.either(
        "FAILED_PRECONDITION", bmv2="UNKNOWN"
    )
    assert switch.write(DELETE, entry("shared", 2), member(5, None, "plain")) == "OK"
    for senseless in (member(0, 1, "plain"), group(1, profile="plain")):
        assert switch.write(INSERT, senseless) == switch.either("INVALID_ARGUMENT", bmv2="OK")


def test_a_group_spreads_flows_by_weight(switch):
    assert switch.write(INSERT, member(3, 3), member(1, 1), member(2, 2)) == "OK"
    weighted = group(7, (1, 2), (2, 1), (3, 2))
    assert switch.write(INSERT, weighted, to_group(1, 7)) == "OK"
    assert picks(switch, 1) == "3323133331333331"
    [found] = switch.read(group(0))
    found.action_profile_group.members.sort(key=lambda m: m.member_id)
    assert found == weighted
    assert switch.read(entry("spread")) == [to_group(1, 7)]
    assert switch.write(MODIFY, member(1, 9)) == "OK"
    assert picks(switch, 1) == "3323933339333339"
    assert switch.write(MODIFY, group(7, (2, 3), (3, 2))) == "OK"
    assert picks(switch, 1) == "3333233222323332"
    assert switch.write(DELETE, member(1)) == "OK"
    assert switch.write(INSERT, member(4, 4), group(8, (4, 2), (2, 1)), to_group(2, 8)) == "OK"
    assert picks(switch, 2) == "4224242224444424"
    assert switch.write(DELETE, group(7)) == switch.either("FAILED_PRECONDITION", bmv2="UNKNOWN")
    assert switch.write(DELETE, entry("spread", 1), group(7), member(3)) == "OK"
    assert switch.write(DELETE, member(4)) == switch.either("FAILED_PRECONDITION", bmv2="UNKNOWN")


def test_a_malformed_group_is_refused(switch):
    assert switch.write(INSERT, member(1, 1), group(1, (1, 1), max_size=2)) == "OK"
    assert switch.write(INSERT, group(1)) == "ALREADY_EXISTS"
    assert switch.write(INSERT, group(2, (9, 1))) == "NOT_FOUND"
    assert switch.write(INSERT, group(3, (1, 0))) == "INVALID_ARGUMENT"
    assert switch.write(INSERT, group(4, (1, 1), (1, 1))) == "INVALID_ARGUMENT"
    assert switch.write(INSERT, group(5, (1, 9))) == "RESOURCE_EXHAUSTED"
    assert switch.write(INSERT, group(6, max_size=9)) == "INVALID_ARGUMENT"
    assert switch.write(MODIFY, group(1, (1, 3), max_size=2)) == "RESOURCE_EXHAUSTED"
    assert switch.write(MODIFY, group(1, (1, 1), max_size=3)) == "INVALID_ARGUMENT"
    assert len(switch.read(group(0))) == switch.either(1, bmv2=5)
    assert switch.write(INSERT, to_group(1, 77)) == switch.either(
        "NOT_FOUND", bmv2="INVALID_ARGUMENT"
    )
    assert switch.write(INSERT, one_shot(1, (1, 1))) == "INVALID_ARGUMENT"
    watching = group(8, (1, 1))
    watching.action_profile_group.members[0].watch_port = b"\1"
    assert switch.write(INSERT, watching) == switch.either("UNIMPLEMENTED", bmv2="OK")


def test_an_entry_that_points_to_an_empty_group_runs_no_action(switch):
    assert switch.write(INSERT, member(1, 1), group(8), group(9, (1, 1)), to_group(2, 9)) == "OK"
    assert switch.write(INSERT, to_group(1, 8)) == switch.either("OK", bmv2="UNKNOWN")
    assert switch.result(SPREAD, a=2) == 1
    assert switch.write(MODIFY, group(9)) == "OK"
    if not switch.is_bmv2:  # which then goes on from an uninitialized pointer to its next table
        assert [switch.result(SPREAD, a=a) for a in (1, 2)] == [0, 0]


def test_the_default_entry_of_a_table_with_a_profile_is_a_constant_no_action(switch):
    def default(action=None):
        return entry("shared", is_default_action=True, action=action)

    assert switch.read(default()) == [default(switch.either(call("NoAction"), bmv2=None))]
    assert switch.write(INSERT, member(5, 50, "plain")) == "OK"
    refusal = switch.either("PERMISSION_DENIED", bmv2="INVALID_ARGUMENT")
    for changed in (default({"action_profile_member_id": 5}), default()):
        assert switch.write(MODIFY, changed) == refusal
    assert switch.result(SHARED, a=1) == 0


def test_an_action_set_makes_its_own_group(switch):
    first, second = one_shot(1, (1, 1), (2, 2)), one_shot(2, (3, 1), (4, 1), (5, 3))
    assert switch.write(INSERT, first, second) == "OK"
    assert switch.write(INSERT, first) == "ALREADY_EXISTS"
    assert (picks(switch, 1), picks(switch, 2)) == ("1222212221112122", "3353433555353335")
    assert switch.read(entry("spread", 2)) == [second]
    assert switch.write(MODIFY, one_shot(1, (6, 2), (7, 1))) == "OK"
    assert switch.write(MODIFY, one_shot(2, (8, 4), (9, 1))) == "OK"
    assert (picks(switch, 1), picks(switch, 2)) == ("6667666666667667", "8888888998898888")
    assert switch.read(member(0)) == switch.either([], bmv2="INVALID_ARGUMENT")
    assert switch.write(INSERT, one_shot(3, (1, 0))) == "INVALID_ARGUMENT"
    assert switch.write(INSERT, one_shot(3, (1, 9))) == switch.either(
        "INVALID_ARGUMENT", bmv2="RESOURCE_EXHAUSTED"
    )
    assert switch.write(INSERT, one_shot(3)) == "UNIMPLEMENTED"
    assert switch.write(INSERT, member(1, 1)) == "INVALID_ARGUMENT"
    assert switch.write(DELETE, first, second) == "OK"
    assert switch.write(INSERT, member(1, 1)) == "OK"
