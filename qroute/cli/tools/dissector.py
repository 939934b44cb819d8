"""`qroute dissector`."""

from string import Template
from typing import TYPE_CHECKING

from qroute.cli import options
from qroute.cli.tools.init import ASSETS

if TYPE_CHECKING:
    from qroute.p4src.headers import Header, HeaderField, Headers

# Any other field is shown under its own name.
_LABELS = {
    "qroute.proto_id": "Inner EtherType",
    "qroute.egress_router": "Egress router",
    "qroute.policy": "Policy (DSCP)",
    "qroute.elapsed_delay": "Elapsed delay (us)",
    "qroute.elapsed_jitter": "Elapsed jitter (us)",
    "qroute.elapsed_loss": "Elapsed loss (-ln(1 - p) x 1e9)",
    "qroute.version": "Table version",
    "qroute.hop_limit": "Hop limit",
    "qroute.repair_rank": "Repair rank",
    "qroute.has_stack": "Has a port stack",
    "qroute.on_tree": "On the default tree",
    "qroute.squeezed": "Short of bandwidth",
    "qroute.priority": "Priority",
    "qroute.stack.segment": "Next segment",
}
_WIDEST_NUMBER = 64  # bits; a wider field is shown as the bytes that hold it


def dissector(program: options.Variant = None) -> None:
    """Print the Wireshark dissector. Save it as qroute.lua in Wireshark's plugin folder."""
    from qroute.p4src.variant import SHIPPED, find_sources, load_variant

    print(lua_dissector(load_variant(find_sources(program or SHIPPED)).headers), end="")


def lua_dissector(headers: "Headers") -> str:
    """The plugin's text, for these headers."""
    header, stack = headers
    return Template((ASSETS / "qroute.lua").read_text()).substitute(
        header_bytes=header.size_bytes,
        stack_bytes=stack.size_bytes,
        proto_id_at=header.field("proto_id").start,
        has_stack_at=header.field("has_stack").start,
        ports_at=stack.field("ports").start,
        header_fields=_rows("qroute", header),
        stack_fields=_rows("qroute.stack", stack),
    )


def _rows(prefix: str, header: "Header") -> str:
    from qroute.p4src.headers import SPARE

    rows = []
    for field in header.fields:
        name = f"{prefix}.{header.shown_name(field)}"
        if name == f"qroute.{SPARE}":
            name = "qroute.detour_class"
        if name not in (f"qroute.stack.{SPARE}", "qroute.stack.ports"):  # ports come one by one
            kind, shown = _declaration(name, field)
            rows.append(f'    {{{field.start}, {field.bits}, "{kind}", ProtoField.{shown}}},')
    return "\n".join(rows)


def _declaration(name: str, field: "HeaderField") -> tuple[str, str]:
    """How the plugin reads a field, and the call that declares it to Wireshark."""
    from qroute.support.errors import InputError

    if not field.name.isidentifier():
        raise InputError(f"Wireshark cannot take {field.name!r} for the name of a field")
    names = f'"{name}", "{_LABELS.get(name, field.name)}"'
    if field.bits == 1:
        return "raw", f"bool({names}, 8, nil, {1 << field.shift:#04x})"
    if field.bits > _WIDEST_NUMBER:
        return "raw", f"bytes({names})"
    width = 32 if field.bits <= 32 else 64
    if field.is_signed:
        return "signed", f"int{width}({names})"
    if field.name == "proto_id":
        return "unsigned", f"uint16({names}, base.HEX)"
    return "unsigned", f"uint{width}({names})"
