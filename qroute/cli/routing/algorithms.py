"""`qroute algorithms`."""

import math
from typing import Any

from qroute.cli import options, output


def algorithms(plugin: options.Plugins = None, json: options.Json = False) -> None:
    """List the path algorithms, with their guarantees and parameters."""
    from qroute.controlplane.paths.catalogue import all_algorithms

    options.load_plugins(plugin)
    rows: list[dict[str, Any]] = [
        {
            "name": a.name,
            "optimal": a.optimal,
            "complete": a.complete,
            "several_constraints": a.several,
            "complete_with_several": a.several and a.proves_absence(2),
            "k_paths": a.lists,
            "parameters": {k: None if math.isinf(v) else v for k, v in a.parameters.items()},
        }
        for a in all_algorithms()
    ]
    if json:
        output.print_json({"algorithms": rows})
        return
    table = [
        (
            a.name,
            "yes" if a.optimal else "no",
            "no" if not a.complete else "yes" if a.proves_absence(1 + a.several) else "with one",
            "any" if a.several else "one",
            "k" if a.lists else "one",
            ",".join(f"{key}={value:g}" for key, value in a.parameters.items()),
        )
        for a in all_algorithms()
    ]
    output.print_table(("name", "optimal", "complete", "constraints", "paths", "parameters"), table)
