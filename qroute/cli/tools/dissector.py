"""`qroute dissector`."""

from qroute.cli.tools.init import ASSETS


def dissector() -> None:
    """Print the Wireshark dissector. Save it as qroute.lua in Wireshark's plugin folder."""
    print((ASSETS / "qroute.lua").read_text(), end="")
