"""`python -m benchmarks [NAME...]`. Each runs in a process of its own, for its peak memory."""

import importlib
import resource
import subprocess
import sys

from benchmarks.measure import UnavailableError

ROUTING = ("planning", "scaling", "one_route", "grid", "admitting", "load", "reading")
RUNNING = (
    "forwarding",
    "switch",
    "installing",
    "ternary",
    "links",
    "outage",
    "replay",
    "starting",
    "listed",
    "calls",
    "capacity",
    "sweeping",
)
NAMES = ROUTING + RUNNING


def show(name: str) -> None:
    package = "routing" if name in ROUTING else "running"
    module = importlib.import_module(f"benchmarks.{package}.{name}")
    print(f"\n{name}: {str(module.__doc__).splitlines()[0]}", flush=True)
    try:
        for row in module.run():
            row["peak_mib"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10
            cells = (f"{k}={v:.4g}" if isinstance(v, float) else f"{k}={v}" for k, v in row.items())
            print(" ", *cells, flush=True)
    except UnavailableError as error:
        print(f"  skipped: {error}")


names = sys.argv[1:] or NAMES
if strange := set(names) - set(NAMES):
    sys.exit(f"unknown benchmark {min(strange)!r}; choose from {', '.join(NAMES)}")
if len(names) == 1:
    show(names[0])
else:
    sys.exit(max(subprocess.call([sys.executable, "-m", "benchmarks", name]) for name in names))
