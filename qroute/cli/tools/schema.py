"""`qroute schema`."""

import json as json_module

from qroute.cli import options


def schema_text() -> str:
    """The schema, as a file holds it."""
    from qroute.scenarios.json_schema import scenario_schema

    return json_module.dumps(scenario_schema(), indent=1) + "\n"


def schema(json: options.Json = False) -> None:
    """Print the JSON Schema of scenario files."""
    print(schema_text(), end="")
