"""A switch class and a link class for your own Mininet scripts; docs/mininet.md describes them."""

import qroute.testbed.netns.compat  # noqa: F401

# isort: split
from qroute.mininet.link import ShapedIntf, ShapedLink
from qroute.mininet.switch import P4Switch

__all__ = ["P4Switch", "ShapedIntf", "ShapedLink"]
