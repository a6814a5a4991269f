"""The daemon's side of the control socket."""

import asyncio
import json
import socket
from collections.abc import Awaitable, Callable, Iterator
from contextlib import AsyncExitStack, ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import structlog

from device_drivers.links.cadence import nap
from gateway.errors import InputError
from gateway.services.control.address import (
    SOCKET_NAME,
    diskless_socket_for,
    signpost_for,
    socket_in,
)
from gateway.services.control.letting_go import let_go
from gateway.system.local_sockets import is_trusted
from gateway.watch.hub import Hub

_CLIENT_TIMEOUT_S = 10.0
_LOOK_EVERY_S = 5.0

log = structlog.get_logger()
Handler = Callable[[asyncio.StreamReader, asyncio.StreamWriter], Awaitable[None]]


async def serve(hub: Hub) -> None:
    directory = hub.store.directory
    path = directory / SOCKET_NAME

    async def answer(reader: asyncio.StreamReader) -> bytes:
        return json.dumps(await _carry_out(hub, await reader.readline())).encode()

    async def point(reader: asyncio.StreamReader) -> bytes:
        return bytes(directory)

    async with AsyncExitStack() as stack:
        for name, handler in (
            (diskless_socket_for(directory), _replying(answer, only_for=directory)),
            (signpost_for(hub.config.path), _replying(point)),
        ):
            with suppress(OSError):  # another process may have taken the name
                stack.callback((await asyncio.start_unix_server(handler, name)).close)
        while True:
            try:
                await _listen_at(path, _replying(answer))
            except OSError as error:  # the store raises the alarm
                log.debug("no control socket in the storage directory", cause=str(error))
                await nap(_LOOK_EVERY_S)


async def _listen_at(path: Path, handler: Handler) -> None:
    """Until the socket is removed."""
    with ExitStack() as stack:
        listener = stack.enter_context(socket.socket(socket.AF_UNIX))
        path.unlink(missing_ok=True)  # left by a daemon that was killed; we hold the lock now
        with socket_in(path.parent) as address:
            listener.bind(address)
        stack.enter_context(_removed_at_the_end(path))
        path.chmod(0o600)
        stack.callback((await asyncio.start_unix_server(handler, sock=listener)).close)
        while path.exists():
            await nap(_LOOK_EVERY_S)


@contextmanager
def _removed_at_the_end(path: Path) -> Iterator[None]:
    try:
        yield
    finally:
        with suppress(OSError):  # the disk may have turned read-only
            path.unlink()


def _replying(
    reply: Callable[[asyncio.StreamReader], Awaitable[bytes]], only_for: Path | None = None
) -> Handler:
    """A socket without a file is open to all, so it asks whether the caller owns `only_for`."""

    async def handle(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with closing(writer), suppress(OSError, ValueError):
            async with asyncio.timeout(_CLIENT_TIMEOUT_S):
                if only_for is None or is_trusted(writer.get_extra_info("socket"), only_for):
                    writer.write(await reply(reader))
                else:
                    await reader.readline()
                    writer.write(b'{"error": "the daemon belongs to another user; try sudo"}')
                await writer.drain()

    return handle


async def _carry_out(hub: Hub, line: bytes) -> dict[str, Any]:
    commands: dict[str, Callable[..., Any]] = {
        "status": hub.status,
        "acknowledge": hub.alarms.acknowledge,
        "silence": hub.alarms.silence,
        "pause": hub.pause,
        "let_go": lambda **scope: asyncio.shield(let_go(hub, **scope)),
    }
    try:
        request = json.loads(line)
        command, arguments = commands[request["command"]], dict(request["arguments"])
    except (ValueError, KeyError, TypeError):
        return {"error": "the daemon does not know this request; restart it after an upgrade"}
    try:
        result = command(**arguments)
        return {"result": await result if asyncio.isfuture(result) else result}
    except InputError as error:
        return {"error": str(error)}
