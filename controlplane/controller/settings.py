"""How a controller behaves. docs/controller.md explains each setting."""

from dataclasses import dataclass

from qroute.support.errors import unknown

CAPACITY_MODELS = ("unlimited", "mathis", "padhye")


@dataclass(frozen=True)
class Settings:
    """The `controller` section of a scenario."""

    reroute: bool = True  # False leaves a failure to the backup entries
    interval_s: float = 30.0
    probe_s: float = 0.05  # between probes of a link; 0 measures nothing
    drain_s: float = 0.25  # added to the longest flight before old entries are deleted
    keep_late: bool = True  # a pair that had a route keeps one, even outside its policy
    unknown_capacity: str = "unlimited"
    # Not a key of the section: in a testbed a link may take no time, but in an overlay none does.
    zero_is_unknown: bool = False

    def __post_init__(self) -> None:
        if self.unknown_capacity not in CAPACITY_MODELS:
            raise unknown("capacity model", self.unknown_capacity, CAPACITY_MODELS)
