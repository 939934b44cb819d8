"""The sections on links, and on what happens to them."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field, model_validator

from qroute.model.emulation import queue_size
from qroute.scenarios.schema.values import LinkName, Metrics, Name, Seconds, Section


def _queue(given: object) -> object:
    queue_size(given)
    return given


class LinkDefaults(Metrics):
    """What a link has where the topology gives no value."""

    cost: float | None = None
    loss_burst: float | None = None
    queue: Annotated[str, BeforeValidator(_queue)] | None = None

    def attributes(self) -> dict[str, float]:
        """As for `Metrics`, with the cost."""
        return super().attributes() | ({} if self.cost is None else {"cost": self.cost})


class LinkSection(LinkDefaults):
    """A link between two routers."""

    src: Name
    dst: Name
    one_way: bool = False
    bandwidth_trace: Name | None = None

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


class EventSection(Metrics):
    """Something that happens to the network at a time."""

    at: Seconds
    link_down: LinkName | None = None
    link_up: LinkName | None = None
    link_blackhole: LinkName | None = None
    set_link: LinkName | None = None
    loss_burst: float | None = None
    bandwidth_trace: Name | None = None
    one_way: bool = False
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


class ReplaySection(Section):
    """Files of link metrics over time."""

    files: Annotated[list[Name], Field(min_length=1)]
    every: Annotated[Seconds, Field(gt=0)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _short_forms(cls, given: Any) -> Any:
        given = given if isinstance(given, dict) else {"files": given}
        return given | {"files": [given["files"]]} if isinstance(given.get("files"), str) else given
