"""`qroute up`."""

from qroute.cli.options import (
    BackendOption,
    NetworkArgument,
    PlannerOption,
    PluginOption,
    ProgramOption,
    ProtectOption,
    SlowOption,
    load_plugins,
)


def up(
    network: NetworkArgument,
    backend: BackendOption = "auto",
    planner: PlannerOption = None,
    plugin: PluginOption = None,
    slow: SlowOption = 1,
    program: ProgramOption = None,
    protect: ProtectOption = None,
) -> None:
    """Bring a network up with its routes installed, and give Mininet's prompt."""
    from qroute.cli.running.prompt import run_prompt
    from qroute.scenarios.loader import load_scenario
    from qroute.scenarios.schemes.own.choice import choose

    if plugin:
        load_plugins(plugin)
    scenario = load_scenario(network, choose(program)).with_planning(planner, protect)
    run_prompt(scenario.with_options(slow), backend)
