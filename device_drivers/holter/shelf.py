"""Where one recording is kept while it downloads, and afterwards. Every method blocks."""

import os
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

from device_drivers.holter.image import BLOCK_BYTES, HEADER_BYTES, Entry, encode_header, is_intact

_RECHECKED_BLOCKS = 1024  # more than is ever written between two syncs


class Shelf:
    """`NAME.holter.part` grows into `NAME.holter`; the gateway adds `NAME.holter.imported`."""

    def __init__(self, directory: Path, serial: int, entry: Entry) -> None:
        self._serial = serial.to_bytes(8, "little")
        self._entry = entry
        # Start and length are in the name, so a patch that reuses a number is not taken as done.
        name = f"{serial:016x}-{entry.number}-{entry.start:%Y%m%dT%H%M%SZ}-{entry.samples}.holter"
        self.image = directory / name
        self._part = directory / f"{name}.part"
        self._marker = directory / f"{name}.imported"

    def is_imported(self) -> bool:
        return self._marker.exists()

    def is_whole(self) -> bool:
        return self.image.exists()

    def resume(self) -> int:
        """Prepare to append, and return the first block that is still needed."""
        self._part.parent.mkdir(parents=True, exist_ok=True)
        self._part.touch(0o600)
        with self._part.open("r+b") as file:
            held = (file.seek(0, os.SEEK_END) - HEADER_BYTES) // BLOCK_BYTES
            held = max(0, min(held, self._entry.blocks))
            # A power cut can leave the end of the file unwritten.
            good = max(0, held - _RECHECKED_BLOCKS)
            file.seek(HEADER_BYTES + good * BLOCK_BYTES)
            while good < held and is_intact(file.read(BLOCK_BYTES), good):
                good += 1
            file.truncate(HEADER_BYTES + good * BLOCK_BYTES)
            file.seek(0)
            file.write(encode_header(self._serial, self._dated()))
        return good

    def append(self, blocks: bytes) -> None:
        with self._part.open("ab") as file:
            file.write(blocks)
            file.flush()
            os.fsync(file.fileno())

    def complete(self) -> None:
        self._part.rename(self.image)

    def remove_image(self) -> None:
        """The marker stays, so that the recording is never fetched again."""
        self.image.unlink(missing_ok=True)

    def _dated(self) -> Entry:
        """A recording without a start time is taken to end now, at the dock."""
        entry = self._entry
        if entry.start_ms:
            return entry
        start_s = datetime.now(UTC).timestamp() - entry.samples / entry.rate_hz
        return replace(entry, start_ms=max(0, round(start_s * 1000)))
