"""A compiled P4 program."""

from typing import Any

from qroute.p4src.schema import Schema


class Program:
    """p4c's BMv2 JSON and P4Info."""

    def __init__(self, bmv2_json: bytes, p4info: dict[str, Any]) -> None:
        self.bmv2_json = bmv2_json
        self.p4info = p4info
        self.schema = Schema(p4info)
