"""The scenario file as a whole, versions 1 and 2."""

from typing import Annotated, Any

from pydantic import Field, model_validator

from qroute.model.addresses import CPU_PORT
from qroute.scenarios.schema.flows import (
    AdmitSection,
    DemandsSection,
    ExpectSection,
    FlowSection,
    ReservationsSection,
)
from qroute.scenarios.schema.links import EventSection, LinkDefaults, ReplaySection
from qroute.scenarios.schema.values import Metrics, Name, RiskGroup, Seconds, Section, Share
from qroute.scenarios.schemes.qroute.keys import SettingsSection

VERSION = 2
_DEFAULTS_OF_2 = {"strict": True, "queueing": "priority", "protect": "routers"}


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


class ControllerSection(SettingsSection):
    """How QROUTE's controller measures the network and follows it, and the user's own."""

    name: Name | None = None
    options: dict[Name, Any] | None = None
    patience: Annotated[Seconds, Field(gt=0)] | None = None
    command: str | list[Name] | None = None
    cpu_port: Annotated[int, Field(ge=1, le=CPU_PORT)] | None = None

    @model_validator(mode="after")
    def _has_one_kind(self) -> "ControllerSection":
        if self.name and self.command:
            raise ValueError("give a registered controller's `name`, or a `command`, but not both")
        return self


class SimSection(Section):
    """How long things take on the virtual clock."""

    detection: Seconds = 0.005
    control: Seconds = 0.002
    planning: Seconds = 0.010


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
    queue_weights: dict[Name, int] = {}
    protect: str = "links"
    protect_bandwidth: bool = False
    congestion_detours: bool = True
    best_effort: str = "cheapest"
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
