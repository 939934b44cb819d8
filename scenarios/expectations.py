"""A scenario's `expect` section, with its names resolved."""

import fnmatch
from collections.abc import Sequence

from qroute.model.network import Network
from qroute.scenarios.document import Document
from qroute.scenarios.schema.flows import ExpectSection
from qroute.support.errors import InputError, unknown
from qroute.traffic.flow_spec import FlowSpec
from qroute.traffic.verdict import Expectation


def expectations(
    document: Document, sections: list[ExpectSection], specs: Sequence[FlowSpec], network: Network
) -> list[tuple[str, Expectation]]:
    """`flow` is a name, or else a glob."""
    found, flows = [], {spec.name: spec for spec in specs}
    for i, section in enumerate(sections):
        with document.at("expect", i):
            names = [section.flow] if section.flow in flows else fnmatch.filter(flows, section.flow)
            if not names:
                raise unknown("flow", section.flow, flows)
            if section.model_fields_set == {"flow"}:
                raise InputError("it expects nothing; add, for example, compliant: true")
            keys = section.model_dump(exclude={"flow"})
            if section.path:
                keys["path"] = [network.routers[network.index(name)] for name in section.path]
            expectation = Expectation.of(**keys)
            for name in names:
                expectation.require_figures(flows[name])
                found.append((name, expectation))
    return found
