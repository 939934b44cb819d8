"""What a stand-alone switch has received, sent and dropped, for its log and for Prometheus."""

import contextlib
import time
from collections.abc import Iterator, Sequence
from typing import Any

from qroute.support.progress import log
from qroute.switch.config import SwitchConfig
from qroute.switch.forwarder import Forwarder
from qroute.switch.ports import DROPS, TUNNEL, Port, overruns
from qroute.switch.vxlan import REFUSALS
from qroute.testbed.engine.abi import MAX_FRAME

_LOG_GAP_S = 10.0  # so that a flood does not fill the log
_VXLAN = "vxlan"  # in place of a port, before a datagram's tunnel is known
_CAUSES = {
    "stranger": "from an address that is no peer",
    "malformed": "not VXLAN, or without a frame",
    "unknown_vni": "from a peer, with the VNI of no tunnel to it",
    "too_long": f"over {MAX_FRAME:,} bytes",
    "too_big": "too big for the tunnels, which their sender was told",
    "bad_offload": "their sender left work to its card that cannot be done; turn its offloads off",
    "unsent": "their port was down, or a buffer was full",
    "queue_full": "the port's queue was full",
    "overrun": "they came too quickly to be read",
}


class Counters:
    """The program's own drops are not among these."""

    def __init__(self, config: SwitchConfig, ports: Sequence[Port], forwarder: Forwarder) -> None:
        self._config, self._forwarder = config, forwarder
        self._ports = dict(zip((str(port.number) for port in config.ports), ports, strict=False))
        self._logged: dict[tuple[str, str], int] = {}
        self._next_log_s = 0.0

    def drops(self) -> dict[tuple[str, str], int]:
        """By port and cause."""
        forwarder, found = self._forwarder, dict[tuple[str, str], int]()
        for row, (number, port) in zip(forwarder.counts, self._ports.items(), strict=False):
            found |= {(number, name): row[name] for name in DROPS}
            found[number, "queue_full"] = forwarder.fabric.channels["overflowed"][port.channel + 1]
            found[_VXLAN if port.kind == TUNNEL else number, "overrun"] = overruns(port.socket)
        if (_VXLAN, "overrun") in found:
            found |= {(_VXLAN, name): forwarder.refused[i] for i, name in enumerate(REFUSALS)}
        return {key: int(count) for key, count in found.items()}

    def log_drops(self, at_once: bool) -> None:
        """Each total that has grown, at most every few seconds."""
        if time.monotonic() < self._next_log_s and not at_once:
            return
        drops = self.drops()
        self._next_log_s = time.monotonic() + _LOG_GAP_S / 10
        for (port, cause), count in drops.items():
            if count != self._logged.get((port, cause), 0):
                place = "VXLAN" if port == _VXLAN else f"Port {port}"
                log.warning("%s: %s dropped so far: %s", place, f"{count:,}", _CAUSES[cause])
                self._next_log_s = time.monotonic() + _LOG_GAP_S
        self._logged = drops

    def served(self) -> contextlib.AbstractContextManager[None]:
        """Serve them as metrics for a while, if the switch has an address for that."""
        if not (address := self._config.metrics_address):
            return contextlib.nullcontext()
        from qroute.support.prometheus import serve_metrics

        return serve_metrics(str(address.ip), address.port, self._metrics)

    def _metrics(self) -> Iterator[Any]:
        from prometheus_client.core import CounterMetricFamily

        for name in ("received", "sent"):
            frames = CounterMetricFamily(
                f"qroute_switch_{name}", f"Frames {name}.", labels=["port"]
            )
            for row, number in zip(self._forwarder.counts, self._ports, strict=False):
                frames.add_metric([number], row[name])
            yield frames
        dropped = CounterMetricFamily(
            "qroute_switch_dropped", "Frames dropped outside the program.", labels=["port", "cause"]
        )
        for labels, count in self.drops().items():
            dropped.add_metric(labels, count)
        yield dropped
