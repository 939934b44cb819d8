"""`python -m benchmarks [NAME...]`. Each runs in a process of its own, for its peak memory."""

import importlib
import resource
import subprocess
import sys
from pathlib import Path

from benchmarks.measure import UnavailableError, cells

PACKAGES = {
    path.stem: path.parent.name for path in sorted(Path(__file__).parent.glob("*/[a-z]*.py"))
}


def show(name: str) -> None:
    module = importlib.import_module(f"benchmarks.{PACKAGES[name]}.{name}")
    print(f"\n{name}: {str(module.__doc__).splitlines()[0]}", flush=True)
    try:
        for row in module.run():
            row["peak_mib"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10
            print(" ", *cells(row), flush=True)
    except UnavailableError as error:
        print(f"  skipped: {error}")


names = sys.argv[1:] or list(PACKAGES)
if strange := set(names) - set(PACKAGES):
    sys.exit(f"unknown benchmark {min(strange)!r}; choose from {', '.join(PACKAGES)}")
if len(names) == 1:
    show(names[0])
else:
    sys.exit(max(subprocess.call([sys.executable, "-m", "benchmarks", name]) for name in names))
