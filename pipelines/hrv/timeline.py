"""Puts a batch's beats, gaps and signal quality into the one order in which they became known."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter

from pipelines.findings import Beat, Quality, Relabel, SignalState
from pipelines.signals import Kind, Stream, primary_stream, stream_with
from pipelines.stage import Batch, Break

# How long a minute or window stays open after its end, for its beats' labels to be settled.
SETTLE_S = 6.0


@dataclass(frozen=True, slots=True)
class Second:
    """Whether any lead was usable in the second that begins at `time_s`."""

    known_s: float
    time_s: float
    usable: bool


@dataclass(frozen=True, slots=True)
class Missing:
    """A gap, or a part of one. `since_s` is where the whole gap began."""

    known_s: float
    since_s: float
    end_s: float


def has_beats(streams: Sequence[Stream]) -> bool:
    return bool(stream_with(streams, Kind.ECG) or stream_with(streams, Kind.RR))


def known_at(gap: Break) -> float:
    """An RR stream's gap starts on a beat, and that instant belongs to the batch before."""
    return gap.start_s if gap.stream.rate_hz else math.nextafter(gap.start_s, gap.end_s)


class Timeline:
    def __init__(self, streams: Sequence[Stream]) -> None:
        self._stream = primary_stream(streams)
        self._gap_since_s: float | None = None
        self.start_s: float | None = None  # of the first piece seen

    def events(self, batch: Batch) -> list[Beat | Relabel | Second | Missing]:
        events: list[Beat | Relabel | Second | Missing] = []
        seconds: dict[tuple[float, float], bool] = {}
        for finding in batch.findings:
            if isinstance(finding, (Beat, Relabel)):
                events.append(finding)
            elif isinstance(finding, Quality):
                key = finding.known_s, finding.time_s
                seconds[key] = seconds.get(key, False) or finding.state is SignalState.GOOD
        events += [Second(*key, usable) for key, usable in seconds.items()]
        for piece in batch.of(self._stream):
            if self.start_s is None:
                self.start_s = piece.start_s
            if not isinstance(piece, Break):
                self._gap_since_s = None
                continue
            if self._gap_since_s is None:
                self._gap_since_s = piece.start_s
            events.append(Missing(known_at(piece), self._gap_since_s, piece.end_s))
        events.sort(key=attrgetter("known_s"))
        return events

    def end_s(self, batch: Batch) -> float:
        """Where the signal stands after this batch."""
        return batch.until_s if self._stream.rate_hz else math.nextafter(batch.until_s, -math.inf)
