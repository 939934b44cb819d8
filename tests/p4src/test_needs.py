"""Each thing that the controller needs is taken from the compiled program, or changed, in turn."""

import copy

import pytest

from qroute.p4src.headers import Headers
from qroute.p4src.needs import counts_its_drops, lacks, moved_constants
from qroute.p4src.program import Program
from qroute.p4src.qroute import SOURCES, qroute_program, read_constants, shipped
from tests.p4src.variants import assign, named, scattered

OURS = qroute_program()


class Mutant:
    """A copy to change. Only the bodies of actions, which are large, are shared."""

    def __init__(self):
        small = {key: value for key, value in OURS.json.items() if key != "actions"}
        actions = [a | {"primitives": list(a["primitives"])} for a in OURS.json["actions"]]
        self.json = small | {"actions": actions}
        for key in ("headers", "header_types", "parsers", "deparsers"):
            self.json[key] = copy.deepcopy(small[key])
        self.p4info = copy.deepcopy(OURS.p4info)

    def program(self):
        program = Program(b"", self.p4info)
        program.json = self.json
        return program

    def assert_refused(self, *names):
        faults = lacks(self.program())
        assert any(all(name in fault for name in names) for fault in faults), (names, faults)

    def fields(self, header):
        return named(self.json["header_types"], f"{header}_t")["fields"]


def names_of(section):
    return [item["preamble"]["name"] for item in OURS.p4info[section]]


def test_the_shipped_program_and_one_with_additions_lack_nothing():
    assert lacks(OURS) == []
    assert moved_constants(read_constants(SOURCES), OURS) == []
    mutant = Mutant()
    mutant.json["pipelines"] = copy.deepcopy(mutant.json["pipelines"])
    scattered(mutant.json, mutant.p4info)
    assert lacks(mutant.program()) == []
    assert counts_its_drops(mutant.program())


def test_the_shipped_header_is_the_papers_20_bytes_and_8_more():
    headers = shipped().headers
    assert headers == Headers.of(OURS.json)
    assert (headers.overhead_bytes(with_stack=False), headers.overhead_bytes()) == (42, 54)
    assert headers.qroute.field("version").start == 20 * 8


@pytest.mark.parametrize("section", ["tables", "counters", "meters", "digests"])
def test_whatever_is_missing_is_named(section):
    for name in names_of(section):
        mutant = Mutant()
        mutant.p4info[section].remove(named(mutant.p4info[section], name))
        assert lacks(mutant.program()) == [f"the {section[:-1]} {name} is missing"]


def changes_of_members(members_of, widen):
    """Mutants in which one of a list is gone, renamed, wider or moved, or there is one more."""
    count = len(members_of(Mutant()))
    for i in range(count):
        for change in ("gone", "renamed", "wider", "moved")[: 3 + (i > 0)]:
            members = members_of(mutant := Mutant())
            member, name = members[i], members[i]["name"]
            if change == "gone":
                del members[i]
            elif change == "renamed":
                member["name"] = "other"
            elif change == "wider":
                widen(member)["bitwidth"] += 1
            else:
                members.insert(0, members.pop(i))
            yield mutant, name
    if count:
        members = members_of(mutant := Mutant())
        members.append(members[0] | {"name": "extra", "id": 99})
        yield mutant, "extra"


@pytest.mark.parametrize(("section", "part"), [("tables", "matchFields"), ("actions", "params")])
def test_each_changed_key_and_parameter_is_named(section, part):
    tried = 0
    for owner in names_of(section):

        def members_of(mutant, owner=owner):
            return named(mutant.p4info[section], owner).get(part, [])

        for mutant, name in changes_of_members(members_of, lambda member: member):
            mutant.assert_refused(f"{section[:-1]} {owner}:", name)
            tried += 1
    assert tried > 100


def test_each_changed_field_of_the_digest_is_named():
    def members_of(mutant):
        return mutant.p4info["typeInfo"]["structs"]["new_flow_t"]["members"]

    mutants = list(changes_of_members(members_of, lambda m: m["typeSpec"]["bitstring"]["bit"]))
    assert len(mutants) > 20
    for mutant, name in mutants:
        mutant.assert_refused("digest new_flow_t", name)


def test_each_change_of_a_tables_kind_is_named():
    for name, table in OURS.schema.tables.items():
        for i, key in enumerate(table.keys):
            mutant = Mutant()
            named(mutant.p4info["tables"], name)["matchFields"][i]["matchType"] = "OPTIONAL"
            mutant.assert_refused(f"table {name}:", key.name, key.kind.lower())
        for i, action in enumerate(table.actions):
            mutant = Mutant()
            del named(mutant.p4info["tables"], name)["actionRefs"][i]
            mutant.assert_refused(f"table {name}:", action.name)
        for change, word in (
            ({"constDefaultActionId": 0}, table.default_action),
            ({"isConstTable": True}, "entries"),
            ({"implementationId": 7}, "implementation"),
            ({"preamble": {"name": name, "id": 7}}, "@id"),
        ):
            mutant = Mutant()
            named(mutant.p4info["tables"], name).update(change)
            mutant.assert_refused(f"table {name}:", word)


def test_a_smaller_counter_or_table_of_ports_is_named():
    for section, names in (
        ("counters", names_of("counters")),
        ("tables", ["port_roles", "link_state", "exit_state"]),
    ):
        for name in names:
            info = named((mutant := Mutant()).p4info[section], name)
            info["size"] = str(int(info["size"]) - 1)
            mutant.assert_refused(name, f"size is {info['size']}")
    for section in ("counters", "meters"):
        for name in names_of(section):
            named((mutant := Mutant()).p4info[section], name)["spec"] = {"unit": "PACKETS"}
            mutant.assert_refused(name, "must count")


@pytest.mark.parametrize("header", ["qroute", "stack", "probe", "ethernet"])
def test_each_changed_field_of_a_header_is_named(header):
    for i, (name, bits, _) in enumerate(Mutant().fields(header)):
        for other in (["other", bits, False], [name, bits + 8, False], [name, "*"]):
            mutant = Mutant()
            mutant.fields(header)[i] = other
            if name == "reserved" and header != "probe" and other[1] != "*":
                assert lacks(mutant.program()) == []
            else:
                mutant.assert_refused(f"header {header}:", name)
    mutant = Mutant()
    named(mutant.json["headers"], header)["name"] = "other"
    mutant.assert_refused(f"the header {header} is missing")


def test_frames_that_others_could_not_read_or_count_are_refused():
    (mutant := Mutant()).fields("probe").append(["depth", 8, False])
    mutant.assert_refused("header probe", "depth")
    (mutant := Mutant()).fields("probe").reverse()
    mutant.assert_refused("header probe", "order")
    (mutant := Mutant()).fields("qroute").append(["odd", 3, False])
    mutant.assert_refused("header qroute", "227 bits")
    (mutant := Mutant()).fields("stack").append(["long", 8 * 201, False])
    mutant.assert_refused("241 bytes")
    (mutant := Mutant()).json["deparsers"][0]["order"].insert(4, "telemetry")
    mutant.assert_refused("new header telemetry")
    (mutant := Mutant()).json["deparsers"][0]["order"].remove("stack")
    mutant.assert_refused("deparser", "stack")
    for way, header in ((0, "qroute"), (2, "probe")):
        start = named((mutant := Mutant()).json["parsers"][0]["parse_states"], "start")
        start["transitions"][way]["value"] = "0x1234"
        mutant.assert_refused("EtherType", header)


def test_a_header_of_the_hosts_may_be_parsed_but_not_added():
    (mutant := Mutant()).json["deparsers"][0]["order"].append("tcp")
    assert lacks(mutant.program()) == []
    adding = {"op": "add_header", "parameters": [{"type": "header", "value": "tcp"}]}
    mutant.json["actions"][0]["primitives"].append(adding)
    mutant.assert_refused("new header tcp")


def test_constants_keep_their_values_and_new_reasons_need_a_cell():
    ours = read_constants(SOURCES)
    assert (ours["CPU_PORT"], ours["GATEWAY_MAC"]) == (510, 0x020000000001)
    for name in ours.keys() - {"REPORT_GAP_US", "EXCESS_PRIORITY", "STANDING_US"}:
        [fault] = moved_constants(ours | {name: ours[name] + 1}, OURS)
        assert name in fault
    assert moved_constants(ours | {"REPORT_GAP_US": 1, "DROP_ACL": 15}, OURS) == []
    assert "NUM_DROP_REASONS" in moved_constants({"DROP_ACL": 16}, OURS)[0]
    assert "DROP_FORGED" in moved_constants({"DROP_ACL": 3}, OURS)[0]


def test_a_drop_a_copy_or_a_rewrite_of_its_own_is_noticed():
    rewrite = assign("ecn", {"type": "hexstr", "value": "0x3"})
    rewrite["parameters"][0]["value"][0] = "ipv4"
    others = [{"op": op, "parameters": []} for op in ("mark_to_drop", "clone_egress_pkt_to_egress")]
    for primitive in (rewrite, *others):
        (mutant := Mutant()).json["actions"][0]["primitives"].append(primitive)
        assert not counts_its_drops(mutant.program())
