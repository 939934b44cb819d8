"""Reads the `route`, `arp` and `ip` commands that set a host up. Nothing here runs them."""

import re
from ipaddress import IPv4Address, IPv4Network

from qroute.model.hosts import HostSetup


def apply_command(setup: HostSetup, command: str) -> HostSetup | None:
    """The set-up after one more command. None if that is not one that adds a route or neighbour."""
    words = command.split()
    if words[:1] == ["sudo"]:
        del words[0]
    tool = words.pop(0).rpartition("/")[2] if words else ""
    try:
        match tool, [word for word in words if word not in ("-4", "onlink")]:
            case "route", ["add", *rest]:
                return _route(setup, rest)
            case "ip", ["r" | "ro" | "route", "add" | "replace", target, *rest]:
                return with_route(setup, target, _options(rest, "via", "dev").get("via"))
            case "ip", ["n" | "neigh" | "neighbor" | "neighbour", "add" | "replace", ip, *rest]:
                return with_neighbour(setup, ip, _options(rest, "lladdr", "dev", "nud")["lladdr"])
            case "arp", ["-s", ip, mac] | ["-i", _, "-s", ip, mac] | ["-s", ip, mac, "-i", _]:
                return with_neighbour(setup, ip, mac)
    except (ValueError, KeyError):
        pass
    return None


def with_route(setup: HostSetup, target: str, gateway: str | None) -> HostSetup:
    """It replaces any route to the same prefix. Raises `ValueError`."""
    prefix = IPv4Network("0.0.0.0/0" if target == "default" else target)
    routes = dict(setup.routes) | {prefix: IPv4Address(gateway) if gateway else None}
    return setup._replace(routes=tuple(routes.items()))


def with_neighbour(setup: HostSetup, ip: str, mac: str) -> HostSetup:
    """It replaces any ARP entry for the same address. Raises `ValueError`."""
    if not re.fullmatch(r"[0-9a-f]{1,2}(:[0-9a-f]{1,2}){5}", mac, re.IGNORECASE):
        raise ValueError(f"{mac!r} is not a MAC address")
    number = int.from_bytes(bytes(int(part, 16) for part in mac.split(":")))
    neighbours = dict(setup.neighbours) | {IPv4Address(ip): number}
    return setup._replace(neighbours=tuple(neighbours.items()))


def _route(setup: HostSetup, words: list[str]) -> HostSetup:
    """The words after `route add`. The last may be an interface, without `dev`."""
    target, *rest = [word for word in words if word not in ("-net", "-host")]
    if len(rest) % 2:
        rest.insert(-1, "dev")
    options = _options(rest, "gw", "netmask", "dev")
    if "netmask" in options:
        target = f"{target}/{options['netmask']}"
    return with_route(setup, target, options.get("gw"))


def _options(words: list[str], *known: str) -> dict[str, str]:
    options = dict(zip(words[::2], words[1::2], strict=True))
    if options.keys() - set(known) or not re.fullmatch(r"[\w.-]+", options.get("dev", "eth0")):
        raise ValueError("an option that is not understood")
    return options
