"""`qroute up`."""

from qroute.cli.options import (
    BackendOption,
    NetworkArgument,
    PlannerOption,
    PluginOption,
    SlowOption,
    load_plugins,
)


def up(
    network: NetworkArgument,
    backend: BackendOption = "auto",
    planner: PlannerOption = None,
    plugin: PluginOption = None,
    slow: SlowOption = 1,
) -> None:
    """Bring a network up with its routes installed, and give Mininet's prompt."""
    from qroute.cli.running.prompt import run_prompt
    from qroute.scenarios.loader import load_scenario

    if plugin:
        load_plugins(plugin)
    run_prompt(load_scenario(network).with_problem(planner=planner).with_options(slow), backend)
