"""`python -m benchmarks [NAME...]`"""

import importlib
import sys

from benchmarks.measure import UnavailableError

NAMES = ("outage", "replay")

for name in sys.argv[1:] or NAMES:
    if name not in NAMES:
        sys.exit(f"unknown benchmark {name!r}; choose from {', '.join(NAMES)}")
    module = importlib.import_module(f"benchmarks.{name}")
    print(f"\n{name}: {str(module.__doc__).splitlines()[0]}", flush=True)
    try:
        for row in module.run():
            cells = (f"{k}={v:.4g}" if isinstance(v, float) else f"{k}={v}" for k, v in row.items())
            print(" ", *cells, flush=True)
    except UnavailableError as error:
        print(f"  skipped: {error}")
