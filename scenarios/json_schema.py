"""The scenario file's JSON Schema, for editors."""

from typing import Any

from qroute.controlplane.planner.plan import PROTECTION
from qroute.scenarios.schema.file import HostSection, ScenarioFile
from qroute.scenarios.schema.links import LinkSection
from qroute.scenarios.schemes.own.choice import SHORTEST_PATHS


def scenario_schema() -> dict[str, Any]:
    """The models' own, with the short forms that they also accept."""
    schema = ScenarioFile.model_json_schema()
    known, text = schema["properties"], {"type": "string"}
    link = LinkSection.model_json_schema()
    spelled = {"from": "src", "to": "dst"}
    link["properties"] |= {other: link["properties"][name] for other, name in spelled.items()}
    del link["required"]
    link["patternProperties"] = {"_(ms|pct|mbps)$": {"type": "number"}}
    links = {
        "type": "array",
        "items": {"anyOf": [link, {"type": "array", "minItems": 2, "maxItems": 2}]},
    }
    known["topology"] = {
        "anyOf": [
            text,
            links,
            {"type": "object", "properties": {"links": links}, "required": ["links"]},
        ]
    }
    host = {"anyOf": [{"type": ["string", "number"]}, HostSection.model_json_schema()]}
    known["hosts"] = {"type": ["array", "object"], "additionalProperties": host}
    compiled = {
        "type": "object",
        "properties": {"json": text, "p4info": text},
        "required": ["json"],
        "additionalProperties": False,
    }
    known["program"] = {"anyOf": [text, compiled]}
    known["programs"] = {"type": "object", "additionalProperties": known["program"]}
    files = {"type": "object", "additionalProperties": {"type": ["string", "array"], "items": text}}
    known["entries"] = {"anyOf": [{"const": SHORTEST_PATHS}, files]}
    known["protect"]["enum"] = list(PROTECTION)
    known["admit"]["anyOf"].append(text)
    known["replay"]["anyOf"] += [text, {"type": "array", "items": text}]
    schema["$defs"]["ReplaySection"]["properties"]["files"]["type"] = ["array", "string"]
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        **schema,
        "title": "qroute scenario",
    }
