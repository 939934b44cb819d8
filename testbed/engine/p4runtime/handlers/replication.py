"""Multicast groups and clone sessions."""

from collections.abc import Iterator, Sequence
from typing import Any

from qroute.controlplane.p4runtime.codec import EntryError
from qroute.controlplane.p4runtime.protos import p4r
from qroute.controlplane.p4runtime.switches import Operation
from qroute.testbed.engine.p4runtime.handlers import checks
from qroute.testbed.engine.pipeline import Pipeline

_SESSION_GROUPS = 32768  # as on BMv2, session s sends to the group with this id plus s
_PORTS, _INSTANCES = 1 << 9, 1 << 16  # by the widths of egress_port and egress_rid


class Replication:
    """A switch's packet replication engine. Entries read back as they were written."""

    def __init__(self, pipeline: Pipeline, switch: int) -> None:
        self._engine, self._switch = pipeline.replication, switch
        self._groups: dict[int, Any] = {}
        self._sessions: dict[int, Any] = {}

    def write(self, operation: Operation, entry: Any) -> None:
        """Insert, modify or delete a group or a session."""
        if _is_group(entry):
            self._write_group(operation, entry.multicast_group_entry)
        else:
            self._write_session(operation, entry.clone_session_entry)

    def _write_group(self, operation: Operation, entry: Any) -> None:
        group = entry.multicast_group_id
        _check_id(operation, group, self._groups, "multicast group")
        if operation == Operation.DELETE:
            self._engine.set_group(self._switch, group, None)
            del self._groups[group]
        else:
            self._engine.set_group(self._switch, group, _copies(entry.replicas))
            self._groups[group] = checks.copy_of(entry)

    def _write_session(self, operation: Operation, entry: Any) -> None:
        session, group = entry.session_id, _SESSION_GROUPS + entry.session_id
        _check_id(operation, session, self._sessions, "clone session")
        if operation == Operation.DELETE:
            self._engine.set_session(self._switch, session)
            self._engine.set_group(self._switch, group, None)
            del self._sessions[session]
            return
        for field in ("class_of_service", "packet_length_bytes"):
            if getattr(entry, field):
                raise checks.unsupported(f"a clone session's {field}")
        self._engine.set_group(self._switch, group, _copies(entry.replicas))
        self._engine.set_session(self._switch, session, group=group)
        self._sessions[session] = checks.copy_of(entry)

    def read(self, wanted: Any) -> Iterator[Any]:
        """The groups, or the sessions, that a request matches."""
        if _is_group(wanted):
            group = wanted.multicast_group_entry.multicast_group_id
            for entry in checks.existing(self._groups, group, "multicast group"):
                found = p4r.PacketReplicationEngineEntry(multicast_group_entry=entry)
                yield p4r.Entity(packet_replication_engine_entry=found)
        else:
            session = wanted.clone_session_entry.session_id
            for entry in checks.existing(self._sessions, session, "clone session"):
                found = p4r.PacketReplicationEngineEntry(clone_session_entry=entry)
                yield p4r.Entity(packet_replication_engine_entry=found)


def _is_group(entry: Any) -> bool:
    if entry.WhichOneof("type") is None:
        raise EntryError("the entry is neither a multicast group nor a clone session")
    return bool(entry.HasField("multicast_group_entry"))


def _check_id(operation: Operation, number: int, present: dict[int, Any], kind: str) -> None:
    if not 0 < number < _SESSION_GROUPS:
        raise EntryError(f"the id of a {kind} must be from 1 to {_SESSION_GROUPS - 1}")
    checks.check_existence(operation, number, present, kind)


def _copies(replicas: Sequence[Any]) -> list[tuple[int, int]]:
    """Each replica's port and instance, in the order in which BMv2 makes a new group's copies."""
    ports: dict[int, set[int]] = {}  # by instance
    for replica in replicas:
        port, instance = _port(replica), replica.instance
        if replica.backup_replicas:
            raise checks.unsupported("backup replicas")
        if port >= _PORTS or instance >= _INSTANCES:
            cause = f"a replica needs a port below {_PORTS} and an instance below {_INSTANCES}"
            raise EntryError(cause)
        if port in ports.setdefault(instance, set()):
            raise EntryError(f"the replica with port {port} and instance {instance} is repeated")
        ports[instance].add(port)
    return [(port, instance) for instance in reversed(ports) for port in sorted(ports[instance])]


def _port(replica: Any) -> int:
    if replica.HasField("egress_port"):
        return int(replica.egress_port)
    if not replica.port:
        raise EntryError("a replica needs a port")
    return int.from_bytes(replica.port)
