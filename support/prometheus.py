"""Serves metrics over HTTP, in Prometheus's text format."""

import contextlib
from collections.abc import Callable, Iterable, Iterator

from prometheus_client import CollectorRegistry, Metric, ProcessCollector, start_http_server
from prometheus_client.registry import Collector

from qroute.support.errors import MachineError


@contextlib.contextmanager
def serve_metrics(ip: str, port: int, collect: Callable[[], Iterable[Metric]]) -> Iterator[None]:
    """Each request calls `collect`, in another thread. The process's memory and CPU are added."""

    class Own(Collector):
        def collect(self) -> Iterable[Metric]:
            return collect()

    registry = CollectorRegistry()
    registry.register(Own())
    ProcessCollector(registry=registry)
    try:
        server, _ = start_http_server(port, ip, registry)
    except OSError as error:
        raise MachineError(f"cannot serve metrics on {ip}, port {port}: {error.strerror}") from None
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()
