"""What a controller needs of a network's switches, whether they are real or simulated."""

import enum
from typing import Protocol

from numpy.typing import NDArray

from qroute.p4src.schema import Table


class Operation(enum.IntEnum):
    """The values are P4Runtime's."""

    INSERT = 1
    MODIFY = 2
    DELETE = 3


class Switches(Protocol):
    """All switches at once. Rows are as `qroute.p4src.schema` lays them out."""

    async def connect(self) -> bool:
        """Become the primary client, and load the program where it is missing.

        Returns whether any switch had it already, and so may hold entries.
        """

    async def write(self, operation: Operation, table: Table, rows: NDArray) -> None: ...

    async def read(self, table: Table) -> NDArray: ...

    async def read_counter(self, name: str) -> NDArray:
        """By switch and index: packets, and bytes."""

    async def close(self) -> None: ...
