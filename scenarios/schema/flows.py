"""The sections on traffic, and on what is expected of it."""

from typing import Annotated, Any

from pydantic import Field, model_validator

from qroute.scenarios.schema.values import (
    Bytes,
    Mbps,
    Millis,
    Name,
    Percent,
    PerSecond,
    Scale,
    Seconds,
    Section,
    Share,
)


class FlowSection(Section):
    """Traffic from one host to another."""

    name: Name | None = None
    src: Name = Field(alias="from")
    dst: Name = Field(alias="to")
    policy: Name = "best_effort"
    rate: Mbps | None = None
    bandwidth: Mbps | None = None
    size: Bytes | None = None
    pattern: str | None = None
    on: Seconds | None = None
    off: Seconds | None = None
    start: Seconds = 0
    duration: Seconds | None = None
    route: Name | list[Name] | None = None
    burst: Bytes | None = None
    deadline: Millis | None = None
    protocol: str = "udp"
    bytes: Bytes | None = None
    congestion_control: Name | None = None
    pcap: Name | None = None
    arrivals: PerSecond | None = None
    holding: Annotated[Seconds, Field(gt=0)] | None = None


class AdmitSection(Section):
    """Demands to admit in bulk, which then become pinned flows."""

    demands: Name | None = None
    algorithm: str = "ripup"
    scale: Scale = 1
    size: Bytes = 1000

    @model_validator(mode="before")
    @classmethod
    def _short_form(cls, given: Any) -> Any:
        return {"demands": given} if isinstance(given, str) else given


class ReservationsSection(Section):
    """How links serve the flows that have a deadline."""

    scheduler: str = "wfq"
    node_delay: Millis = 0.04
    slack: Annotated[Share, Field(lt=1)] = 0


class DemandsSection(Section):
    """Turns the topology's demands into flows, or else those of the gravity model."""

    policy: Name = "best_effort"
    scale: Scale = 1
    largest: Annotated[int, Field(ge=1)] | None = None
    gravity: Annotated[Mbps, Field(gt=0)] | None = None
    size: Bytes | None = None


class ExpectSection(Section):
    """What the flows of a name, or a glob, must measure."""

    flow: Name
    compliant: bool | None = None
    min_delay: Millis | None = None
    max_delay: Millis | None = None
    max_packet_delay: Millis | None = None
    max_jitter: Millis | None = None
    max_loss: Percent | None = None
    max_outage: Millis | None = None
    min_throughput: Mbps | None = None
    min_score: Share | None = None
    min_on_time: Percent | None = None
    max_violated: Seconds | None = None
    min_mos: Annotated[float, Field(ge=1, le=5)] | None = None
    min_goodput: Mbps | None = None
    max_retransmissions: Annotated[int, Field(ge=0)] | None = None
    max_completion: Seconds | None = None
    path: list[Name] | None = None
