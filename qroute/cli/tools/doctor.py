"""`qroute doctor`."""

import shutil

from qroute.cli import options, output


def doctor(json: options.Json = False) -> None:
    """Say what this machine can run, and how to get the rest."""
    from qroute.p4src.p4c import P4C, P4C_HELP
    from qroute.testbed.backends.choice import BACKENDS, obstacle

    backends = {name: obstacle(name) for name in BACKENDS}
    advice = {
        P4C: f"only needed to compile P4 programs; {P4C_HELP}",
        "ping": "run `sudo apt-get install iputils-ping`",
        "iperf3": "run `sudo apt-get install iperf3`",
    }
    tools = {tool: None if shutil.which(tool) else how for tool, how in advice.items()}
    auto = next(name for name, reason in backends.items() if reason is None)
    if json:
        report = {
            kind: {name: {"available": why is None, "advice": why} for name, why in found.items()}
            for kind, found in (("backends", backends), ("tools", tools))
        }
        output.print_json({"auto": auto, **report})
        return
    for kind, found in (("backend", backends), ("tool", tools)):
        output.print_table(
            (kind, "here", ""), [(n, "no" if why else "yes", why or "") for n, why in found.items()]
        )
        output.say()
    output.say(f"auto picks {auto}.")
