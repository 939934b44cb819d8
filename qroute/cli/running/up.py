"""`qroute up`."""

from qroute.cli import options


def up(
    network: options.Network,
    backend: options.Backend = "auto",
    planner: options.Planner = None,
    plugin: options.Plugins = None,
    slow: options.Slow = 1,
    program: options.Program = None,
    protect: options.Protect = None,
) -> None:
    """Bring a network up with its routes installed, and give Mininet's prompt."""
    from qroute.cli.running.prompt import run_prompt

    scenario = options.load_network(network, program, plugin).with_planning(planner, protect)
    run_prompt(scenario.with_options(slow), backend)
