"""What a byte-stream protocol needs from serial, SPP or BLE."""

from typing import Protocol


class ByteLink(Protocol):
    """An open two-way pipe. Both methods raise LinkError once it is broken.

    It may also have `waiting() -> bytes`, for what has arrived. That never waits.
    """

    async def read(self) -> bytes:
        """Wait for data and return all that has arrived. Cancelling it loses nothing."""

    async def write(self, data: bytes) -> None: ...
