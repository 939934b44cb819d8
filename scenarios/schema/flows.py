"""The sections on traffic, and on what is expected of it."""

import math
from collections import Counter
from typing import Annotated, Any

from pydantic import Field, create_model, field_validator, model_validator

from qroute.scenarios.schema.values import (
    Bytes,
    Load,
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
from qroute.support.errors import unknown
from qroute.traffic import keys
from qroute.traffic.sources.matrices import MATRICES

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


class ClassSection(Section):
    """A share of every demand, with a policy or as best effort."""

    share: Share
    policy: Name = "best_effort"
    size: Bytes | None = None
    pattern: str | None = None
    protocol: str = "udp"

    @model_validator(mode="before")
    @classmethod
    def _is_udp(cls, given: Any) -> Any:
        if isinstance(given, dict):
            if (protocol := given.get("protocol") or "udp") != "udp":
                raise ValueError(
                    f"a class cannot have `protocol: {protocol}`, since classes send UDP; "
                    "list TCP transfers under `flows`"
                )
            if "sizes" in given:
                raise ValueError(
                    "a class cannot have `sizes`, since its flows send for the whole run; "
                    "`size` is that of its packets"
                )
        return given


class DemandsSection(Section):
    """Turns a traffic matrix into flows: the topology's own, or one that is drawn."""

    matrix: str | None = None
    load: Load | None = None
    classes: Annotated[list[ClassSection], Field(min_length=1)] | None = None
    pairs: Annotated[int, Field(ge=1)] | None = None
    policy: Name = "best_effort"
    scale: Scale = 1
    largest: Annotated[int, Field(ge=1)] | None = None
    gravity: Annotated[Mbps, Field(gt=0)] | None = None
    size: Bytes | None = None

    @property
    def is_workload(self) -> bool:
        """Otherwise each demand is one flow, which is entitled to its rate."""
        return bool(self.load or self.classes or self.pairs)

    @property
    def is_drawn(self) -> bool:
        """Whether the seed chooses the matrix."""
        return bool(self.gravity or self.matrix == "gravity")

    @field_validator("matrix")
    @classmethod
    def _known_matrix(cls, matrix: str) -> str:
        if matrix not in MATRICES:
            raise ValueError(str(unknown("matrix", matrix, MATRICES)))
        return matrix

    @field_validator("classes")
    @classmethod
    def _share_out_all(cls, classes: list[ClassSection]) -> list[ClassSection]:
        if not math.isclose(total := sum(each.share for each in classes), 1, abs_tol=1e-6):
            raise ValueError(f"the shares add up to {100 * total:g}%, and must make 100%")
        [(policy, count)] = Counter(each.policy for each in classes).most_common(1)
        if count > 1:
            raise ValueError(f"{count} classes have the policy {policy}; results tell them by that")
        return classes

    @model_validator(mode="after")
    def _agree(self) -> "DemandsSection":
        given = self.model_fields_set
        for key in ("scale", "gravity"):
            if self.load and key in given:
                raise ValueError(f"`load` and `{key}` both say how much is sent; give one of them")
        if self.classes and "policy" in given:
            raise ValueError("with `classes`, each class names its own `policy`")
        if self.matrix and not (self.load or (self.gravity and self.matrix == "gravity")):
            raise ValueError(f"`matrix: {self.matrix}` needs a `load`, such as 60%")
        if self.matrix == "uniform" and self.largest:
            raise ValueError("a uniform matrix has no `largest` demands; `pairs` thins it")
        return self


class ExpectSection(_Bounds):
    """What the flows of a name, or a glob, must measure."""

    flow: Name
    compliant: bool | None = None
    path: list[Name] | None = None
