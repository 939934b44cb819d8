"""The scenario file, versions 1 and 2. docs/scenarios.md describes it."""

from functools import partial
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, WithJsonSchema, model_validator

from qroute.model import units
from qroute.model.addresses import CPU_PORT
from qroute.support.errors import unknown

VERSION = 2
_DEFAULTS_OF_2 = {"strict": True, "queueing": "priority", "protect": "routers"}


def _written(*units: str) -> WithJsonSchema:
    """How an editor should check a quantity. Only zero needs no unit."""
    pattern = rf"^[0-9.eE+-]+ *({'|'.join(units)})$"
    return WithJsonSchema({"anyOf": [{"type": "string", "pattern": pattern}, {"const": 0}]})


_TIME = _written("[nuµμm]?s", "[um]?sec", "min")
_ANY_SCALAR = WithJsonSchema({"type": ["string", "number"]})
Seconds = Annotated[float, BeforeValidator(partial(units.parse, unit="s")), Field(le=1e6), _TIME]
Millis = Annotated[float, BeforeValidator(partial(units.parse, unit="ms")), _TIME]
Percent = Annotated[float, BeforeValidator(partial(units.parse, unit="%")), _written("%")]
Mbps = Annotated[
    float,
    BeforeValidator(partial(units.parse, unit="Mbps")),
    _written("[kKmMgGtT]?(bps|bit/s|b/s|bit)"),
]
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


class LinkDefaults(Metrics):
    """What a link has where the topology gives no value."""

    cost: float | None = None

    def attributes(self) -> dict[str, float]:
        """As for `Metrics`, with the cost."""
        return super().attributes() | ({} if self.cost is None else {"cost": self.cost})


class LinkSection(LinkDefaults):
    """A link between two routers."""

    src: Name
    dst: Name
    one_way: bool = False

    @model_validator(mode="before")
    @classmethod
    def _other_spellings(cls, given: Any) -> Any:
        """`[a, b]`, `from` and `to`, and the link table's own column names."""
        if isinstance(given, list) and len(given) == 2:
            return {"src": given[0], "dst": given[1]}
        if not isinstance(given, dict):
            return given
        spelled = {}
        for key, value in given.items():
            name, _, suffix = key.rpartition("_")
            if name in Metrics.model_fields and suffix in ("ms", "pct", "mbps"):
                key, value = name, value and f"{value}{'%' if suffix == 'pct' else suffix}"
            key = {"from": "src", "to": "dst"}.get(key, key)
            if key in spelled:
                raise ValueError(f"{key} is given twice")
            spelled[key] = value
        return spelled


class PolicySection(Metrics):
    """The bounds that a kind of traffic needs, and how its packets are known."""

    dscp: Annotated[int, Field(ge=1, le=63)] | None = None
    ports: list[int] = []
    priority: Annotated[int, Field(ge=0, le=7)] | None = None
    threshold: Share | None = None
    zero_at: Metrics = Metrics()


class HostSection(Section):
    """A host, and the router that it is attached to."""

    router: Name
    ip: str | None = None
    mac: str | None = None


class FlowSection(Section):
    """UDP traffic from one host to another."""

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
    """Turns the topology's demands into flows."""

    policy: Name = "best_effort"
    scale: Scale = 1
    largest: Annotated[int, Field(ge=1)] | None = None
    size: Bytes | None = None


class EventSection(Metrics):
    """Something that happens to the network at a time."""

    at: Seconds
    link_down: LinkName | None = None
    link_up: LinkName | None = None
    link_blackhole: LinkName | None = None
    set_link: LinkName | None = None
    router_restart: Name | None = None
    controller_stop: bool | None = None
    controller_start: bool | None = None
    router_down: Name | None = None
    router_up: Name | None = None
    group_down: Name | None = None
    group_up: Name | None = None
    link_flap: LinkName | None = None
    period: Seconds | None = None
    count: Annotated[int, Field(ge=1, le=100_000)] | None = None
    fail_links: Annotated[int, Field(ge=0)] | None = None
    fail_routers: Annotated[int, Field(ge=0)] | None = None
    over: Seconds | None = None
    repair_after: Seconds | None = None

    @model_validator(mode="before")
    @classmethod
    def _bare_keys(cls, given: Any) -> Any:
        """`{at: 3s, controller_stop}` needs no value."""
        if not isinstance(given, dict):
            return given
        return {
            k: True if v is None and k.startswith("controller_") else v for k, v in given.items()
        }


class ControllerSection(Section):
    """How QROUTE's controller measures the network and follows it, or else the user's own."""

    command: str | list[Name] | None = None
    cpu_port: Annotated[int, Field(ge=1, le=CPU_PORT)] | None = None
    reroute: bool = True
    interval: Annotated[Seconds, Field(ge=0.01)] = 30
    probe_interval: Seconds = 0.05
    drain: Seconds = 0.25
    keep_late: bool = True
    unknown_capacity: str = "unlimited"


class ReplaySection(Section):
    """Files of link metrics over time."""

    files: Annotated[list[Name], Field(min_length=1)]
    every: Annotated[Seconds, Field(gt=0)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _short_forms(cls, given: Any) -> Any:
        given = given if isinstance(given, dict) else {"files": given}
        return given | {"files": [given["files"]]} if isinstance(given.get("files"), str) else given


class SimSection(Section):
    """How long things take on the virtual clock."""

    detection: Seconds = 0.005
    control: Seconds = 0.002
    planning: Seconds = 0.010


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
    path: list[Name] | None = None


class ScenarioFile(Section):
    """A network, its traffic and events, and what is expected of them."""

    version: int = 1
    topology: Any
    link_defaults: LinkDefaults = LinkDefaults()
    hosts: Any = None
    program: Any = None
    programs: dict[Name, Any] = {}
    entries: Any = None
    policies: dict[Name, PolicySection] = {}
    planner: str = "exact"
    headroom: Share = 0
    queueing: str = "fifo"
    protect: str = "links"
    risk_groups: dict[Name, RiskGroup] = {}
    flows: list[FlowSection] = []
    demands: DemandsSection | None = None
    admit: AdmitSection | None = None
    reservations: ReservationsSection = ReservationsSection()
    events: list[EventSection] = []
    replay: ReplaySection | None = None
    controller: ControllerSection = ControllerSection()
    sim: SimSection = SimSection()
    duration: Annotated[Seconds, Field(gt=0)] = 10
    seed: Annotated[int, Field(ge=0)] = 1
    capture: bool = False
    strict: bool = False
    expect: list[ExpectSection] = []

    @model_validator(mode="before")
    @classmethod
    def _better_defaults(cls, given: Any) -> Any:
        """They are all that sets version 2 apart."""
        if not isinstance(given, dict) or str(given.get("version")) != "2":
            return given
        return given | {
            key: value for key, value in _DEFAULTS_OF_2.items() if given.get(key) is None
        }
