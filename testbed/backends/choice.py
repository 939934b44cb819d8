"""Which backends this machine can run, and the choice among them."""

import importlib
import shutil
import sys
from typing import TYPE_CHECKING

from qroute.model import arguments
from qroute.support.errors import MachineError, unknown
from qroute.support.progress import log

if TYPE_CHECKING:
    from qroute.testbed.backends.base import Backend

BACKENDS = ("bmv2", "embedded", "sim")
BMV2 = "simple_switch_grpc"
BMV2_HELP = (
    "install BMv2 with P4Runtime: https://github.com/p4lang/behavioral-model#installing-bmv2"
)
_PACKAGES = {
    "mnexec": "mininet",
    "ip": "iproute2",
    "ifconfig": "net-tools",
    "unshare": "util-linux",
}


def obstacle(backend: str) -> str | None:
    """Why a backend cannot run here, and what would help; None if it can."""
    if backend == "sim":
        return None
    if sys.platform != "linux":
        return "Mininet needs Linux"
    from qroute.testbed.netns.isolation import search_path, unshare_command  # only Linux can

    missing = [tool for tool in _PACKAGES if not shutil.which(tool, path=search_path())]
    if missing:
        packages = " ".join(_PACKAGES[tool] for tool in missing)
        return (
            f"{', '.join(missing)} not found; "
            f"run `sudo apt-get install --no-install-recommends {packages}`"
        )
    try:
        unshare_command()
    except MachineError as error:
        return str(error)
    if backend == "bmv2" and not shutil.which(BMV2):
        return f"{BMV2} is not on PATH; {BMV2_HELP}"
    return None


def backend_class(name: str) -> "type[Backend]":
    """The backend of a name that `choose` has given. Only that one is imported."""
    module = importlib.import_module(f"qroute.testbed.backends.{name}")
    kind: type[Backend] = getattr(module, f"{name.capitalize()}Backend")
    return kind


def choose(backend: str) -> str:
    """The backend to run. `auto` is the first that this machine can."""
    if arguments.text("backend", backend) == "auto":
        backend = next(name for name in BACKENDS if obstacle(name) is None)
        if backend == "sim":
            log.warning("Using the sim backend, since Mininet cannot run: %s", obstacle("embedded"))
    elif backend not in BACKENDS:
        raise unknown("backend", backend, ("auto", *BACKENDS))
    elif reason := obstacle(backend):
        raise MachineError(f"the {backend} backend cannot run here: {reason}")
    return backend
