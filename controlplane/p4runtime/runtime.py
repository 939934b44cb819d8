"""One switch, driven by P4Runtime messages, whatever program it runs."""

import asyncio
import functools
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

from qroute.controlplane.p4runtime.config import config_of, program_of
from qroute.controlplane.p4runtime.connection import Connection, Endpoint
from qroute.controlplane.p4runtime.switches import Runtime
from qroute.p4src.program import Program
from qroute.support.errors import InputError


class PrimaryRuntime(Runtime):
    """Through a connected client, which is the switch's primary and has loaded its program."""

    def __init__(
        self,
        program: Callable[[], Program],
        write: Callable[[Sequence[Any]], Awaitable[list[Any]]],
        read: Callable[[Any], Awaitable[list[Any]]],
    ) -> None:
        self._program, self._write, self._read = program, write, read

    async def load(self, program: Program) -> None:
        """It is refused."""
        raise InputError("a connected client keeps its switches' programs")

    async def program(self) -> Program:
        """The client knows it without asking."""
        return self._program()

    async def write(self, updates: Sequence[Any]) -> list[Any]:
        """They take effect as they arrive."""
        return await self._write(updates)

    async def read(self, entity: Any) -> list[Any]:
        """As they are when the request arrives."""
        return await self._read(entity)


class RemoteRuntime(Runtime):
    """Over gRPC. It is primary only while it loads or writes, so that a controller can be."""

    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        self._writing = asyncio.Lock()
        self._known: tuple[Any, Program] | None = None  # the last config seen, and its program

    @functools.cached_property
    def _connection(self) -> Connection:
        """Made on first use, since a channel belongs to the event loop that is running."""
        return Connection(self._endpoint, 0)

    async def load(self, program: Program) -> None:
        """With VERIFY_AND_COMMIT."""
        config = config_of(program)
        async with self._writing, self._connection.briefly_primary():
            await self._connection.set_config(config)
        self._known = config, program

    async def program(self) -> Program | None:
        """It asks each time, since a controller may have loaded another."""
        config = await self._connection.get_config()
        if config is None or not config.HasField("p4info"):  # BMv2's is empty while it loads one
            return None
        if self._known is None or self._known[0] != config:
            # A config may have only a P4Info. If that is the same as before, so is the program.
            known = self._known
            running = known[1] if known and known[0].p4info == config.p4info else None
            self._known = config, program_of(config, running)
        return self._known[1]

    async def write(self, updates: Sequence[Any]) -> list[Any]:
        """In batches."""
        async with self._writing, self._connection.briefly_primary():
            return await self._connection.write_updates(updates)

    async def read(self, entity: Any) -> list[Any]:
        """Reading needs no arbitration."""
        return await self._connection.read_entity(entity)

    async def close(self) -> None:
        """End the channel, if there is one."""
        if "_connection" in vars(self):
            await self._connection.close()
