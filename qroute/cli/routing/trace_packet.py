"""`qroute trace` for one packet of any program: each step that each router takes."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from qroute.cli import output
from qroute.model.hosts import HostIndex
from qroute.model.policy import BEST_EFFORT, find_policy
from qroute.scenarios.scenario import Scenario
from qroute.support.errors import InputError, at
from qroute.testbed.backends.sim import SimBackend
from qroute.testbed.packets.history import step_lines, steps_as_json
from qroute.testbed.packets.journey import Exit, Visit, follow
from qroute.traffic.generators import MIN_SIZE

_FATES = {
    "host": "to host {}",
    "router": "to router {}",
    "controller": "to the controller",
    "link_down": "lost, as the link to {} is down",
    "no_link": "lost, as that port has no link",
    "loop": "to router {}, round a loop that is followed no further",
}
_FRESH = (
    "This packet met a fresh network, whose registers and meters no other packet had touched. "
    "To follow a packet of a run, with the state of its moment, use `qroute trace RUN` on the "
    "folder of a run on sim, or `qroute trace SCENARIO --lost`."
)


def trace_packet(
    scenario: Scenario,
    src: str | None,
    dst: str | None,
    policy: str | None,
    packet: str | None,
    down: Sequence[int],
    json: bool,
) -> bool:
    """Print its way with the links `down`. Returns whether it reaches `dst`, or else any host."""
    if not (src and (dst or packet)):
        raise InputError("say which packet: --from HOST, and --to HOST or --packet")
    if packet and policy:
        raise InputError("--policy marks the packet that trace makes, so it excludes --packet")
    hosts = HostIndex(scenario.network, scenario.hosts)
    sender, receiver = hosts[src], hosts[dst] if dst else None
    dscp = find_policy(scenario.policies, policy or BEST_EFFORT.name).id
    frame = _read_frame(packet) if packet else None
    with scenario.held_still().start("sim") as testbed:
        testbed.live.failures.arcs.update(scenario.network.arcs_of(down).nonzero()[0].tolist())
        testbed.live.apply_failures()
        testbed.live.settle()
        engine = testbed.live.backend
        assert isinstance(engine, SimBackend)
        if frame is None:
            frame = testbed.live.routes.udp_frame(sender, receiver or sender, dscp, MIN_SIZE)
        place = engine.datapaths, engine.layout, engine.dataplane.cpu_port
        visits = list(follow(*place, sender, frame, testbed.live.failures.dead))
    caveat = _FRESH if any(map(_has_met_state, visits)) else None
    reached = [each.to for visit in visits for each in visit.exits if each.fate == "host"]
    is_delivered = receiver.name in reached if receiver else bool(reached)
    if json:
        hops = list(map(_as_json, visits))
        output.print_json(
            {"delivered": is_delivered, "hosts": reached, "hops": hops, "caveat": caveat}
        )
    else:
        for visit in visits:
            _print_visit(visit)
        output.say(f"It reaches {', '.join(map(str, reached)) or 'no host'}.")
        if caveat:
            output.say(caveat)
    return is_delivered


def _has_met_state(visit: Visit) -> bool:
    """A packet that asks no register and no meter would go the same way at any time."""
    return any(step.kind in ("register_read", "register_write", "meter") for step in visit.steps)


def _read_frame(given: str) -> bytes:
    digits = re.sub(r"^0x|[\s:]", "", given)
    if re.fullmatch(r"([0-9a-fA-F]{2})+", digits):
        return bytes.fromhex(digits)
    if len(given) > 255 or not Path(given).is_file():
        raise InputError("--packet takes a frame's bytes in hexadecimal, or a pcap file")
    from scapy.error import Scapy_Exception
    from scapy.utils import RawPcapReader

    with at(given):
        try:
            with RawPcapReader(given) as reader:
                return bytes(next(iter(reader))[0])
        except (Scapy_Exception, StopIteration, EOFError):
            raise InputError("it is not a pcap file with a packet in it") from None


def _print_visit(visit: Visit) -> None:
    output.say(f"{visit.router}: {len(visit.frame)} bytes on port {visit.port}")
    for line in step_lines(visit.steps):
        output.say(line)
    for each in visit.exits:
        output.say(f"  {len(each.frame)} bytes from port {each.port}, {_fate(each)}")
    output.say()


def _fate(each: Exit) -> str:
    return _FATES[each.fate].format(each.to)


def _as_json(visit: Visit) -> dict[str, Any]:
    steps = steps_as_json(visit.steps)
    exits = [each._asdict() | {"frame": each.frame.hex()} for each in visit.exits]
    return visit._asdict() | {"frame": visit.frame.hex(), "steps": steps, "exits": exits}
