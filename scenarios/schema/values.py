"""The kinds of value that a scenario's keys take."""

from functools import partial
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, WithJsonSchema, model_validator

from qroute.model import units
from qroute.support.errors import unknown


def _written(*units: str) -> WithJsonSchema:
    """How an editor should check a quantity. Only zero needs no unit."""
    pattern = rf"^[0-9.eE+-]+ *({'|'.join(units)})$"
    return WithJsonSchema({"anyOf": [{"type": "string", "pattern": pattern}, {"const": 0}]})


_TIME = _written(*units.TIME_UNITS)
_ANY_SCALAR = WithJsonSchema({"type": ["string", "number"]})
Seconds = Annotated[float, BeforeValidator(partial(units.parse, unit="s")), Field(le=1e6), _TIME]
Millis = Annotated[float, BeforeValidator(partial(units.parse, unit="ms")), _TIME]
Percent = Annotated[float, BeforeValidator(partial(units.parse, unit="%")), _written("%")]
Mbps = Annotated[
    float,
    BeforeValidator(partial(units.parse, unit="Mbps")),
    _written("[kKmMgGtT]?(bps|bit/s|b/s|bit)"),
]


def _per_second(text: object) -> float:
    """`2/s`, `30/min` or `600/h`."""
    count, slash, unit = str(text).partition("/")
    if not slash or unit.strip() not in units.TIME_UNITS:
        raise ValueError(f"{text!r} is not a rate like '2/s' or '30/min'")
    return units.number(count) / units.parse(f"1{unit}", "s")


_PER_TIME = _written(*(f"/{unit}" for unit in units.TIME_UNITS))
PerSecond = Annotated[float, BeforeValidator(_per_second), Field(gt=0), _PER_TIME]
Bytes = Annotated[int, BeforeValidator(partial(units.parse, unit="B", bare=True)), _ANY_SCALAR]
Name = Annotated[str, Field(min_length=1), _ANY_SCALAR]
LinkName = Annotated[list[Name], Field(min_length=2, max_length=3)]


def _list_of_links(given: object) -> object:
    if not isinstance(given, list) or not given or not all(isinstance(k, list) for k in given):
        raise ValueError("a risk group is a list of links, such as [[a, b], [a, c]]")
    return given


RiskGroup = Annotated[list[LinkName], Field(min_length=1), BeforeValidator(_list_of_links)]


def _share(text: object) -> float:
    """`60%`, or 0.6."""
    value = units.parse(text, "%", bare=True)
    return value / 100 if str(text).rstrip().endswith("%") else value


Share = Annotated[float, BeforeValidator(_share), Field(le=1), _ANY_SCALAR]
Scale = Annotated[float, BeforeValidator(_share), Field(gt=0), _ANY_SCALAR]


def _load(text: object) -> float:
    """Like a share, but it may be above 100%."""
    percent, sign, rest = str(text).strip().partition("%")
    if sign and not rest:
        return units.number(percent.strip()) / 100
    if (share := units.number(str(text))) > 1:
        raise ValueError(f"{text} has no unit; write it like 90%")
    return share


Load = Annotated[float, BeforeValidator(_load), Field(gt=0), _ANY_SCALAR]


class Section(BaseModel):
    """A mapping that refuses unknown keys. A key without a value counts as left out."""

    # A command that reads only a topology never needs the validators.
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, extra="forbid", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        keys = [field.alias or name for name, field in cls.model_fields.items()]
        for key in given:
            if key not in keys:
                raise UnknownKeyError(key, keys)
        return {key: value for key, value in given.items() if value is not None}


class UnknownKeyError(ValueError):
    """It keeps the key, so that the error can name its line."""

    def __init__(self, key: str, known: list[str]) -> None:
        super().__init__(str(unknown("key", key, known)))
        self.place = (key,)


class Metrics(Section):
    """Delay, jitter, loss and bandwidth, each with its unit."""

    delay: Millis | None = None
    jitter: Millis | None = None
    loss: Percent | None = None
    bandwidth: Mbps | None = None

    def attributes(self) -> dict[str, float]:
        """The values given, under the names that links and policies have for them."""
        names = ("delay_ms", "jitter_ms", "loss_pct", "bandwidth_mbps")
        values = (self.delay, self.jitter, self.loss, self.bandwidth)
        return {name: v for name, v in zip(names, values, strict=True) if v is not None}
