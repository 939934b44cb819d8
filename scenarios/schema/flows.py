"""The sections on traffic, and on what is expected of it."""

from typing import Annotated, Any

from pydantic import Field, create_model, model_validator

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
from qroute.traffic import keys

_IN_A_FILE: dict[keys.Kind, Any] = {
    keys.SECONDS: Seconds,
    keys.MILLIS: Millis,
    keys.PERCENT: Percent,
    keys.MBPS: Mbps,
    keys.BYTES: Bytes,
    keys.COUNT: Annotated[int, Field(ge=0)],
    keys.SCORE: Share,
    keys.MOS: Annotated[float, Field(ge=1, le=5)],
    keys.ROUTE: Name | list[Name],
    **dict.fromkeys((keys.NAME, keys.ALGORITHM, keys.FILE), Name),
    **dict.fromkeys((keys.CHOICE, keys.PROTOCOL), str),
}


def _section_with(shared: type) -> Any:
    """A base class with the keys that the Python API has too."""
    fields: dict[str, Any] = {}
    for key, kind in keys.kinds_of(shared).items():
        written = _IN_A_FILE[kind]
        fields[key] = (written | None if kind.default is None else written), kind.default
    return create_model(shared.__name__, __base__=Section, **fields)


_FlowKeys: Any = _section_with(keys.FlowKeys)
_Bounds: Any = _section_with(keys.Bounds)


class FlowSection(_FlowKeys):
    """Traffic from one host to another."""

    src: Name = Field(alias="from")
    dst: Name = Field(alias="to")
    policy: Name = "best_effort"
    on: Seconds | None = None
    off: Seconds | None = None
    start: Seconds = 0
    deadline: Millis | None = None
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


class ExpectSection(_Bounds):
    """What the flows of a name, or a glob, must measure."""

    flow: Name
    compliant: bool | None = None
    path: list[Name] | None = None
