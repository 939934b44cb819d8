"""A compiled P4 program."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

from qroute.p4src.p4info import derive_p4info, lacks_widths, with_widths
from qroute.p4src.schema import Schema
from qroute.support import strict_json
from qroute.support.errors import InputError


class Program:
    """p4c's BMv2 JSON and P4Info. Without the latter, one is derived from the JSON."""

    def __init__(self, bmv2_json: bytes, p4info: dict[str, Any] | None = None) -> None:
        self.bmv2_json = bmv2_json
        with well_formed("the JSON" if p4info is None else "P4Info"):
            self.p4info = derive_p4info(self.json) if p4info is None else p4info
            if lacks_widths(self.p4info):
                self.p4info = with_widths(self.p4info, self.json)
            self.schema = Schema(self.p4info)

    @functools.cached_property
    def json(self) -> dict[str, Any]:
        """The JSON, parsed."""
        try:
            parsed = strict_json.loads(self.bmv2_json)
        except (ValueError, RecursionError) as error:
            raise InputError(f"it is not JSON: {error}") from None
        if not (isinstance(parsed, dict) and "pipelines" in parsed):
            raise InputError("it is not what p4c writes for BMv2, since it has no pipelines")
        return parsed

    def __reduce__(self) -> tuple[Any, ...]:
        return Program, (self.bmv2_json, self.p4info)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.__reduce__() == other.__reduce__()

    def __hash__(self) -> int:
        return hash(self.bmv2_json)


@contextlib.contextmanager
def well_formed(place: str) -> Iterator[None]:
    """Whatever goes wrong in reading this part of a program is a fault of the program."""
    try:
        yield
    except InputError as error:
        raise error.at(place) from None
    except KeyError as error:
        raise InputError(f"{str(error)[:80]} is missing or unknown").at(place) from None
    except RecursionError:
        raise InputError("it is nested too deeply").at(place) from None
    except (TypeError, ValueError, IndexError, AttributeError, OverflowError) as error:
        raise InputError(f"it is not as p4c writes it ({str(error)[:200]})").at(place) from None


def whole(value: Any, most: int, what: str) -> int:
    """A number of the program's, which must be from 0 to `most`."""
    if type(value) is not int or not 0 <= value <= most:
        raise InputError(f"{what} is {str(value)[:40]}; it must be from 0 to {most:,}")
    return value
