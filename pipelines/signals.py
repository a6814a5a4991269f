"""What a source delivers: self-describing streams, blocks of counts, and gaps.

Times here are *signal time*: seconds from the start of a connection or recording, counted by
the samples themselves and never by their arrival.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from numpy.typing import NDArray

Counts = NDArray[np.int32]
Floats = NDArray[np.float64]

MISSING = -(2**31)  # the count of a sample for which an imported file has no value


class Kind(StrEnum):
    ECG = "ecg"
    MCG = "mcg"
    ACCELERATION = "acceleration"
    RR = "rr"
    OTHER = "other"  # stored and exported, not analysed


@dataclass(frozen=True, slots=True)
class Channel:
    """One column of a stream. Its value is `(count - zero) * scale`, in `unit`."""

    name: str
    kind: Kind
    unit: str = ""  # "mV" for ECG, "g" for MCG and acceleration, "ms" for RR; "" if unknown
    scale: float = 1.0
    zero: float = 0.0
    rails: tuple[int, int] | None = None  # the converter's lowest and highest count


@dataclass(frozen=True, slots=True)
class Stream:
    """Channels sampled together. An RR stream has no rate: a sample is one interval."""

    name: str
    rate_hz: float | None
    channels: tuple[Channel, ...]
    start_s: float = 0.0  # the time of sample 0; in an RR stream, of the first beat

    def columns(self, kind: Kind) -> list[int]:
        return [column for column, channel in enumerate(self.channels) if channel.kind is kind]

    def time_of(self, index: float) -> float:
        if self.rate_hz is None:
            raise ValueError(f"stream {self.name!r} has no fixed rate")
        return self.start_s + index / self.rate_hz

    def to_units(self, counts: Counts) -> Floats:
        # A channel at a time lies together in memory: numpy is slow along rows of a few values.
        values = counts.astype(np.float64, order="F")
        values -= [channel.zero for channel in self.channels]
        values *= [channel.scale for channel in self.channels]
        return values


@dataclass(frozen=True, slots=True, eq=False)
class Block:
    """Consecutive samples as the device counted them: a row a sample, a column a channel."""

    stream: str
    first: int  # the index of the first row; indices skip over gaps
    counts: Counts
    # The first row's time on a clock of the device that all its streams share, if it has one.
    # Streams that run on their own oscillators drift apart, and only this lines them up again.
    stamp_s: float | None = None

    @property
    def length(self) -> int:
        return len(self.counts)


# Causes of a gap that are no fault of the link, and so are not counted as lost.
NO_CONTACT = "no_contact"
NOT_REQUESTED = "not_requested"
MOVEMENT = "movement"  # an optical sensor cannot time the pulse of a moving limb
# Only stages see this one: the link was down, or analysis was skipped. The gateway says which.
UNSEEN = "unseen"


@dataclass(frozen=True, slots=True)
class Gap:
    """Samples that are missing. A stream's blocks and gaps cover every index exactly once."""

    stream: str
    first: int
    length: int
    cause: str
    duration_s: float = 0.0  # RR streams only, where a count of samples gives no time


def stream_with(streams: Sequence[Stream], kind: Kind) -> Stream | None:
    """The first stream that has a channel of this kind."""
    return next((stream for stream in streams if stream.columns(kind)), None)


def primary_stream(streams: Sequence[Stream]) -> Stream:
    """The stream that beats come from, whose clock is the pipeline's."""
    return stream_with(streams, Kind.ECG) or stream_with(streams, Kind.RR) or streams[0]


class StreamClock:
    """Follows a stream's signal time, which for RR is the sum of all that came before."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self._intervals = 0
        self._counts = 0  # summed as integers, so that block edges leave no rounding behind
        self._skipped_s = 0.0
        self.now_s = stream.start_s

    def advance(self, piece: Block | Gap) -> tuple[float, float]:
        """Take the next piece, and return when it starts and ends."""
        stream = self._stream
        if stream.rate_hz is not None:
            self.now_s = stream.time_of(piece.first + piece.length)
            return stream.time_of(piece.first), self.now_s
        start_s = self.now_s
        if isinstance(piece, Gap):
            self._skipped_s += piece.duration_s
            self.now_s = float(self._after(np.zeros(1, np.int64), np.zeros(1, np.int64))[0])
        elif piece.length:
            self.now_s = float(self.beat_times(piece)[-1])
            self._intervals += piece.length
            self._counts += int(piece.counts[:, 0].sum(dtype=np.int64))
        return start_s, self.now_s

    def beat_times(self, block: Block) -> Floats:
        """When each interval of the next RR block ends."""
        sums = np.cumsum(block.counts[:, 0], dtype=np.int64)
        return self._after(sums, np.arange(1, block.length + 1))

    def _after(self, counts: NDArray[np.int64], intervals: NDArray[np.int64]) -> Floats:
        channel = self._stream.channels[0]
        net = (self._counts + counts) - (self._intervals + intervals) * float(channel.zero)
        times: Floats = self._stream.start_s + self._skipped_s + net * channel.scale / 1000
        return times


def in_units(stream: Stream, counts: Counts) -> Floats:
    """NaN where a channel has no value."""
    return np.where(counts == MISSING, np.nan, stream.to_units(counts))
