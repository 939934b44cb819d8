"""The `sN-runtime.json` of p4lang/tutorials."""

from collections.abc import Callable
from typing import Any

from qroute.controlplane.entries.names import Names, clone_session, multicast_group
from qroute.controlplane.entries.updates import INSERT, MODIFY, Update, update
from qroute.model.parsing.trees import expect
from qroute.support.errors import InputError, at, unknown

_ABOUT_THE_PROGRAM = ("target", "p4info", "bmv2_json")


def read_runtime_json(document: dict[str, Any], names: Names) -> list[Update]:
    """Its table entries, multicast groups and clone sessions."""
    readers: dict[str, Callable[[dict[str, Any]], Any]] = {
        "table_entries": lambda given: _table_entry(given, names),
        "multicast_group_entries": _multicast_group,
        "clone_session_entries": _clone_session,
    }
    _check_keys(document, (), (*_ABOUT_THE_PROGRAM, *readers))
    if document.get("target", "bmv2") != "bmv2":
        raise InputError("target: only bmv2 is supported")
    updates = []
    for key, read in readers.items():
        for i, given in enumerate(expect(document.get(key) or [], list, key)):
            with at(f"{key}[{i}]"):
                entry = read(expect(given, dict))
            kind = MODIFY if getattr(entry, "is_default_action", False) else INSERT
            updates.append(update(f"{key}[{i}]", kind, entry))
    return updates


def _check_keys(given: dict[str, Any], needed: tuple[str, ...], others: tuple[str, ...]) -> None:
    """JSON has no comments, so people write them as keys."""
    for key in given:
        if key not in needed + others and not key.lower().startswith(("_", "#", "//", "comment")):
            raise unknown("key", key, needed + others)
    for key in needed:
        if given.get(key) is None:
            raise InputError(f"{key}: it is missing")


def _table_entry(given: dict[str, Any], names: Names) -> Any:
    _check_keys(
        given, ("table", "action_name"), ("match", "action_params", "default_action", "priority")
    )
    table, action = names.table(given["table"]), given["action_name"]
    match = expect(given.get("match") or {}, dict, "match")
    params = expect(given.get("action_params") or {}, dict, "action_params")
    if given.get("default_action") not in (None, True, False):
        raise InputError("default_action: it must be true or false")
    if given.get("default_action"):
        if match:
            raise InputError("a default action has no match")
        return names.default(table, action, params)
    entry = names.entry(table, match, [(action, params)], given.get("priority"))
    if table.implementation_id and entry.action.HasField("action"):
        raise InputError("this format has no members for an action profile; use a commands file")
    return entry


def _replicas(given: dict[str, Any]) -> list[tuple[object, object]]:
    found = []
    for i, replica in enumerate(expect(given["replicas"], list, "replicas")):
        with at(f"replicas[{i}]"):
            _check_keys(expect(replica, dict), ("egress_port",), ("instance",))
        found.append((replica["egress_port"], replica.get("instance", 0)))
    return found


def _multicast_group(given: dict[str, Any]) -> Any:
    _check_keys(given, ("multicast_group_id", "replicas"), ())
    return multicast_group(given["multicast_group_id"], _replicas(given))


def _clone_session(given: dict[str, Any]) -> Any:
    _check_keys(given, ("clone_session_id", "replicas"), ("packet_length_bytes",))
    length = given.get("packet_length_bytes", 0)
    return clone_session(given["clone_session_id"], _replicas(given), length)
