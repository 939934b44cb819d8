"""The keys of a scenario file that only QROUTE has."""

from typing import Annotated

from pydantic import Field

from qroute.controlplane.controller.settings import Settings
from qroute.scenarios.schema.values import Seconds, Section

ROUTING_KEYS = (
    "planner",
    "headroom",
    "protect",
    "protect_bandwidth",
    "congestion_detours",
    "best_effort",
)
TRAFFIC_KEYS = ("admit", "reservations")


class SettingsSection(Section):
    """The keys under `controller` that say how QROUTE's measures the network and follows it."""

    reroute: bool = Settings.reroute
    interval: Annotated[Seconds, Field(ge=0.01)] = 30
    probe_interval: Seconds = Settings.probe_s
    drain: Seconds = Settings.drain_s
    keep_late: bool = Settings.keep_late
    unknown_capacity: str = Settings.unknown_capacity

    def settings(self) -> Settings:
        """Raises `InputError` for a value that the controller does not know."""
        return Settings(*(getattr(self, key) for key in SettingsSection.model_fields))
