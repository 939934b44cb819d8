"""`qroute up`: the user's side of Mininet's prompt."""

import signal
from functools import partial

from qroute.cli import output
from qroute.scenarios.scenario import Scenario
from qroute.support.errors import InputError, MachineError
from qroute.testbed.backends.choice import backend_class, choose
from qroute.testbed.backends.real import RealBackend
from qroute.testbed.testbed import Testbed

_HELP = """\
  routers               the name that each router and host has at this prompt
  h1 ping h2            run a command on a host
  fail A B, restore A B a link; with one name, a router
  group NAME down|up    all the links of a risk group
  path A B [POLICY]     the route that a packet would take now
  exit"""


def run_prompt(scenario: Scenario, backend: str) -> None:
    """Bring the network up, and return when the user leaves the prompt."""
    backend = choose(backend)
    if not backend_class(backend).is_real:
        raise MachineError(
            f"the prompt needs real hosts, which {backend} lacks; see `qroute doctor`"
        )
    with scenario.start(backend, terminal=True) as testbed:
        real = testbed.live.backend
        assert isinstance(real, RealBackend)
        real.on_command = partial(_carry_out, testbed)
        print(f"{output.harmless(scenario.name)} is up on {backend} (run {real.folder.name}).")
        print(_HELP, flush=True)
        signal.signal(signal.SIGINT, lambda number, frame: real.interrupt())
        real.mininet().prompt()


def _carry_out(testbed: Testbed, words: list[str]) -> str:
    match words:
        case ["fail" | "restore" as verb, *names] if len(names) in (1, 2):
            noun = "link" if len(names) == 2 else "router"
            getattr(testbed, f"{verb}_{noun}")(*names)
            return f"{noun} {' - '.join(names)} is {'down' if verb == 'fail' else 'up'}"
        case ["group", name, "down" | "up" as state]:
            (testbed.fail_group if state == "down" else testbed.restore_group)(name)
            return f"group {name} is {state}"
        case ["path", *names] if len(names) in (2, 3):
            return " → ".join(testbed.path(*names)) or "no route"
    raise InputError(f"see `help {words[0]}`; put a name with spaces in quotes")
