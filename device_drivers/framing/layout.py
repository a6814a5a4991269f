"""A fixed frame of whole-byte numbers, decoded and encoded many frames at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import and_
from typing import Literal, Protocol

import numpy as np
from numpy.typing import NDArray

from device_drivers.framing.checksums import Bytes, Checksum, Integers
from pipelines.signals import Counts

ByteOrder = Literal["big", "little"]


class FrameFormat(Protocol):
    """Frames of one size, each with its numbers and a counter. A row a frame."""

    size: int
    modulus: int  # where the counter wraps; 1 if there is none
    header: bytes
    check_bits: int  # random bytes pass `valid` once in 2 ** check_bits
    open_ended: bool  # nothing but the next frame's header shows that a frame is whole

    def valid(self, frames: Bytes) -> NDArray[np.bool_]: ...

    def decode(self, frames: Bytes) -> tuple[Counts, Integers]:
        """The samples and the counters."""

    def encode(self, counts: Counts, first: int) -> Bytes:
        """Frames for these samples, counted from `first`."""


@dataclass(frozen=True, slots=True)
class Number:
    offset: int
    width: int
    signed: bool = False
    byte_order: ByteOrder = "big"

    def shifts(self) -> Integers:
        """How far each of its bytes is shifted."""
        rising = 8 * np.arange(self.width, dtype=np.int64)
        return rising if self.byte_order == "little" else rising[::-1]

    def put(self, frames: Bytes, values: Integers) -> None:
        frames[:, self.offset : self.offset + self.width] = values[:, None] >> self.shifts() & 0xFF


@dataclass(frozen=True, slots=True)
class Seal:
    """A checksum over the bytes from `start` up to its own place."""

    checksum: Checksum
    place: Number
    start: int

    def expected(self, frames: Bytes) -> Integers:
        return self.checksum.of(frames[:, self.start : self.place.offset])

    def holds(self, frames: Bytes) -> NDArray[np.bool_]:
        sent = frames[:, self.place.offset : self.place.offset + self.place.width]
        matches: NDArray[np.bool_] = sent @ (1 << self.place.shifts()) == self.expected(frames)
        return matches


NO_COUNTER = Number(0, 0)


class Layout:
    def __init__(
        self,
        *,
        size: int,
        header: bytes,
        channels: Sequence[Number],
        counter: Number,
        tail: bytes = b"",
        tail_mask: int = 0xFF,
        seal: Seal | None = None,
    ) -> None:
        self.size = size
        self.header = header
        self.modulus: int = 256**counter.width
        self.open_ended = not tail and seal is None
        self._numbers = (*channels, counter)
        self._seal = seal
        self._marks = [(offset, byte, 0xFF) for offset, byte in enumerate(header)]
        self._marks += [(at, byte, tail_mask) for at, byte in enumerate(tail, size - len(tail))]
        self.check_bits = sum(mask.bit_count() for _, _, mask in self._marks)
        self.check_bits += 8 * seal.checksum.width if seal else 0
        # One product with these weights reads every number. Doubles are exact here, and quickest.
        self._weights = np.zeros((size, len(self._numbers)))
        for column, number in enumerate(self._numbers):
            self._weights[number.offset : number.offset + number.width, column] = (
                1 << number.shifts()
            )
        self._sign_bits = np.array([n.signed << 8 * n.width >> 1 for n in self._numbers])

    def valid(self, frames: Bytes) -> NDArray[np.bool_]:
        marks = [
            (frames[:, offset] if mask == 0xFF else frames[:, offset] & mask) == byte
            for offset, byte, mask in self._marks
        ]
        valid: NDArray[np.bool_] = reduce(and_, marks) if marks else np.ones(len(frames), np.bool_)
        if self._seal:
            valid[valid] = self._seal.holds(frames[valid])
        return valid

    def decode(self, frames: Bytes) -> tuple[Counts, Integers]:
        numbers = frames.astype(np.float64).dot(self._weights).astype(np.int64)
        numbers = (numbers ^ self._sign_bits) - self._sign_bits
        return numbers[:, :-1].astype(np.int32), numbers[:, -1]

    def encode(self, counts: Counts, first: int) -> Bytes:
        frames = np.zeros((len(counts), self.size), np.uint8)
        for offset, byte, _ in self._marks:
            frames[:, offset] = byte
        columns = [*counts.T.astype(np.int64), first + np.arange(len(counts))]
        for number, values in zip(self._numbers, columns, strict=True):
            number.put(frames, values)
        if self._seal:
            self._seal.place.put(frames, self._seal.expected(frames))
        return frames
