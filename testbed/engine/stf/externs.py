"""The commands that STF shares with BMv2's own command line. Each returns what it shows."""

import inspect

from numpy.typing import NDArray

from qroute.controlplane.entries.values import parse_value, whole_number
from qroute.p4src.schema import MAX_FIELD_BITS
from qroute.support.errors import InputError
from qroute.testbed.engine.abi import PORTS
from qroute.testbed.engine.meters import meter_config, meter_words
from qroute.testbed.engine.pipeline import Pipeline
from qroute.testbed.engine.replication import GROUPS, SESSIONS
from qroute.testbed.engine.resources import Array
from qroute.testbed.engine.stf.tables import by_ending

_MOST = 2**62


class Externs:
    """Of a pipeline's switch 0. Each public method but `run` is the command of its name."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline, self._resources = pipeline, pipeline.resources
        self._sessions: dict[int, dict[str, int]] = {}
        self._groups: dict[int, list[tuple[int, int]]] = {}
        self._nodes: list[list[tuple[int, int]]] = []  # by handle: each port, with the node's id

    def run(self, command: str, words: list[str]) -> str | None:
        """`command` is one of `COMMANDS`."""
        method = getattr(self, command)
        try:
            inspect.signature(method).bind(*words)
        except TypeError:
            usage = " ".join(inspect.signature(method).parameters).upper()
            raise InputError(f"it takes {usage}") from None
        shown: str | None = method(*words)
        return shown

    def _set_session(self, session: str, **target: int) -> None:
        number = whole_number(session, 0, SESSIONS - 1)
        self._pipeline.replication.set_session(0, number, **target)
        self._sessions[number] = target

    def mirroring_add(self, session: str, port: str) -> None:
        """Clones go to a port."""
        self._set_session(session, port=whole_number(port, 0, PORTS - 1))

    def mirroring_add_mc(self, session: str, group: str) -> None:
        """Clones go to a multicast group."""
        self._set_session(session, group=whole_number(group, 1, GROUPS - 1))

    def mirroring_delete(self, session: str) -> None:
        """No clones are made."""
        self._set_session(session)

    def mirroring_get(self, session: str) -> str:
        """Where clones go."""
        target = self._sessions.get(whole_number(session, 0, SESSIONS - 1)) or {}
        return " ".join(f"{kind} {number}" for kind, number in target.items()) or "not set up"

    def mc_mgrp_create(self, group: str) -> None:
        """An empty multicast group."""
        self._groups.setdefault(whole_number(group, 1, GROUPS - 1), [])

    def mc_node_create(self, replica_id: str, *ports: str) -> None:
        """Nodes get handles from 0 up."""
        numbers = sorted({whole_number(port, 0, PORTS - 1) for port in ports if port != "|"})
        self._nodes.append([(port, whole_number(replica_id, 0, 0xFFFF)) for port in numbers])

    def mc_node_associate(self, group: str, node: str) -> None:
        """Add a node's ports to a group."""
        number, handle = whole_number(group, 1, GROUPS - 1), whole_number(node, 0, _MOST)
        if number not in self._groups or handle >= len(self._nodes):
            raise InputError("create the group and the node first")
        self._groups[number] += self._nodes[handle]
        self._pipeline.replication.set_group(0, number, self._groups[number])

    def _counter(self, name: str, index: str) -> NDArray:
        return _cell(
            self._pipeline.counter(by_ending("counter", name, self._resources.counters)), index
        )

    def counter_read(self, name: str, index: str) -> str:
        """Of an indirect counter."""
        packets, size = self._counter(name, index).tolist()
        return f"{packets} packets, {size} bytes"

    def counter_write(self, name: str, index: str, packets: str, size: str) -> None:
        """`size` is in bytes."""
        self._counter(name, index)[:] = [whole_number(n, 0, _MOST) for n in (packets, size)]

    def _register(self, name: str) -> tuple[str, Array]:
        name = by_ending("register", name, self._resources.registers)
        return name, self._resources.registers[name]

    def register_read(self, name: str, index: str = "") -> str:
        """One cell, or all."""
        values = self._pipeline.read_register(self._register(name)[0], 0)
        wanted = [values[whole_number(index, 0, len(values) - 1)]] if index else values
        return ", ".join(hex(n) if n >> MAX_FIELD_BITS // 2 else str(n) for n in wanted)

    def register_write(self, name: str, index: str, value: str) -> None:
        """One cell."""
        name, array = self._register(name)
        number = parse_value(value, array.spec["bitwidth"])
        self._pipeline.write_register(name, 0, whole_number(index, 0, array.size - 1), number)

    def register_reset(self, name: str) -> None:
        """All cells to 0."""
        self._pipeline.write_register(self._register(name)[0], 0, None, 0)

    def _meters(self, name: str) -> NDArray:
        return self._pipeline.meter(by_ending("meter", name, self._resources.meters))

    def meter_get_rates(self, name: str, index: str) -> str:
        """As `meter_set_rates` takes them."""
        if not (config := meter_config(_cell(self._meters(name), index).tolist())):
            return "no rates"
        cir, cburst, pir, pburst = config
        return f"{cir / 1e6:g}:{cburst} {pir / 1e6:g}:{pburst}"

    def meter_set_rates(self, name: str, index: str, committed: str, peak: str) -> None:
        """Each is RATE:BURST, with the rate in bytes or packets a microsecond."""
        _cell(self._meters(name), index)[:] = _meter(committed, peak)

    def meter_array_set_rates(self, name: str, committed: str, peak: str) -> None:
        """Likewise, for every index."""
        self._meters(name)[0] = _meter(committed, peak)


COMMANDS = {name for name in vars(Externs) if name[0] != "_"} - {"run"}


def _cell(view: NDArray, index: str) -> NDArray:
    return view[0, whole_number(index, 0, view.shape[1] - 1)]


def _meter(*buckets: str) -> list[int]:
    config = []
    for bucket in buckets:
        rate, _, burst = bucket.partition(":")
        try:
            per_second = round(float(rate) * 1e6)
        except (ValueError, OverflowError):
            raise InputError(f"{bucket[:80]!r} is not RATE:BURST") from None
        config += [whole_number(per_second, 0, _MOST), whole_number(burst, 0, _MOST)]
    if config[0] > config[2]:
        raise InputError("the peak rate is below the committed rate")
    return meter_words(*config)
