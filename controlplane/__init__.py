"""Planners, path algorithms, admission, reservation, the controller and P4Runtime."""

import sys

from qroute.model import demands, network, policy
from qroute.support import errors

# Programs may import public names from these modules by their paths in release 0.1.0.
sys.modules[f"{__name__}.demands"] = demands
sys.modules[f"{__name__}.errors"] = errors
sys.modules[f"{__name__}.network"] = network
sys.modules[f"{__name__}.policy"] = policy
