"""Places an H10's frames in time, by their timestamps.

The sensor's rates are up to 5 % off and wander with temperature, and its frames have no counter.
So the first frames are held until they have shown the true rates and how the streams line up.
From then on, a frame that comes later than the recent rate explains has a gap before it.

A stream has one rate for as long as its connection lasts. A new connection is therefore begun,
with no sample lost, when sample times have drifted from the timestamps, or the timestamps jump.
"""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, replace

from device_drivers.bluetooth.pmd import Frame, Signal
from device_drivers.driver import Event, Sink
from pipelines.signals import Block, Gap, Stream

LOST_FRAMES = "lost_frames"

RATE_TOLERANCE = 0.1  # twice what the maker allows
EVIDENCE_FOR_RATE_S = 1.0  # timestamps are good to some 30 µs, so this gives 30 ppm
RATE_MEMORY_S = 120.0
LONGEST_HOLD_S = 5.0  # of ECG, for a stream that is late to start
# The store corrects slow drift by itself, and each new connection restarts the analysis.
MOST_DRIFT_S = 1.0
SHORTEST_CONNECTION_S = 600.0
CLOCK_JUMP_S = 60.0  # timestamps that outrun arrivals by this much were set; nothing was lost


@dataclass(frozen=True, slots=True)
class _Received:
    frame: Frame
    arrival_s: float


class _RateMeter:
    """A stream's recent rate, from pairs of frames with none lost between them."""

    def __init__(self, nominal_hz: float) -> None:
        self._nominal_hz = nominal_hz
        self._previous_ns: int | None = None
        self._samples = 0.0
        self.evidence_s = 0.0

    def add(self, frame: Frame) -> None:
        previous_ns, self._previous_ns = self._previous_ns, frame.last_ns
        if previous_ns is None:
            return
        span_s = (frame.last_ns - previous_ns) / 1e9
        if abs(span_s * self._nominal_hz / len(frame.counts) - 1) <= RATE_TOLERANCE:
            kept = RATE_MEMORY_S / (RATE_MEMORY_S + span_s)
            self._samples = self._samples * kept + len(frame.counts)
            self.evidence_s = self.evidence_s * kept + span_s

    @property
    def rate_hz(self) -> float:
        return self._samples / self.evidence_s if self.evidence_s else self._nominal_hz


@dataclass(slots=True)
class _Track:
    """How far a stream has come in the present connection."""

    next_ns: int  # when its next sample is due
    arrival_s: float
    first_ns: int = 0
    rate_hz: float = 0.0  # as declared to the sink
    index: int = 0


class PmdTimeline:
    def __init__(self, streams: Mapping[Signal, Stream], sink: Sink) -> None:
        self._streams = streams
        self._sink = sink
        self._meters = {key: _RateMeter(each.rate_hz or 1.0) for key, each in streams.items()}
        self._latest_ns: dict[Signal, int] = {}
        self._held: deque[_Received] = deque()
        self._tracks: dict[Signal, _Track] = {}
        self._placed: list[Event] = []
        self.begun = False

    def add(self, frame: Frame, arrival_s: float) -> None:
        if frame.signal not in self._streams or frame.last_ns == self._latest_ns.get(frame.signal):
            return  # not asked for, or a repeat
        self._latest_ns[frame.signal] = frame.last_ns
        self._meters[frame.signal].add(frame)
        self._held.append(_Received(frame, arrival_s))

    def deliver(self, *, final: bool = False) -> None:
        """In one call to the sink, which takes the time of that call for the last sample's."""
        while self._held:
            if not self._tracks:
                if not (final or self._settled()):
                    break
                self._line_up()
            if not self._follows_on(self._held[0]):
                self._tracks = {}
                continue
            received = self._held.popleft()
            track = self._tracks[received.frame.signal]
            self._placed += self._place(received, track)
            if _has_drifted(track):
                self._begin()
        self._emit()

    def _emit(self) -> None:
        placed, self._placed = self._placed, []
        if placed:
            self._sink.emit(placed)

    def _settled(self) -> bool:
        waiting = {each.frame.signal for each in self._held}
        known = {key for key in waiting if self._meters[key].evidence_s >= EVIDENCE_FOR_RATE_S}
        ecg = sum(len(each.frame.counts) for each in self._held if each.frame.signal is Signal.ECG)
        return known == {*self._streams} or ecg > LONGEST_HOLD_S * self._meters[Signal.ECG].rate_hz

    def _line_up(self) -> None:
        """Start each stream at its first held frame, if that is on the same clock."""
        leader = self._held[0]
        for received in self._held:
            frame = received.frame
            apart_s = (frame.last_ns - leader.frame.last_ns) / 1e9
            same_clock = abs(apart_s - (received.arrival_s - leader.arrival_s)) < CLOCK_JUMP_S
            if frame.signal not in self._tracks and same_clock:
                first_ns = frame.last_ns - self._span_ns(frame.signal, len(frame.counts) - 1)
                self._tracks[frame.signal] = _Track(first_ns, received.arrival_s)
        self._begin()

    def _begin(self) -> None:
        self._emit()
        origin_ns = min(track.next_ns for track in self._tracks.values())
        streams = dict(self._streams)
        for signal, track in self._tracks.items():
            track.first_ns, track.index = track.next_ns, 0
            track.rate_hz = round(self._meters[signal].rate_hz, 5)
            start_s = (track.first_ns - origin_ns) / 1e9
            streams[signal] = replace(streams[signal], rate_hz=track.rate_hz, start_s=start_s)
        self._sink.begin(list(streams.values()))
        self.begun = True

    def _follows_on(self, received: _Received) -> bool:
        frame, track = received.frame, self._tracks.get(received.frame.signal)
        if track is None:
            return False
        missing = self._missing(frame, track)
        missing_s = missing / self._meters[frame.signal].rate_hz
        return missing >= 0 and missing_s < received.arrival_s - track.arrival_s + CLOCK_JUMP_S

    def _missing(self, frame: Frame, track: _Track) -> int:
        """Samples between the track and this frame; negative if the clock went back."""
        length = len(frame.counts)
        rate_hz = self._meters[frame.signal].rate_hz
        missing = (frame.last_ns - track.next_ns) / 1e9 * rate_hz + 1 - length
        # Frames are lost whole, so a small remainder is jitter or a change of rate.
        frames = round(missing / length)
        if frames == 0 or abs(missing - frames * length) < 2 + 0.002 * missing:
            return frames * length
        return round(missing)

    def _place(self, received: _Received, track: _Track) -> list[Event]:
        frame, name = received.frame, self._streams[received.frame.signal].name
        missing = self._missing(frame, track)
        events: list[Event] = [Gap(name, track.index, missing, LOST_FRAMES)] if missing else []
        events.append(Block(name, track.index + missing, frame.counts))
        track.index += missing + len(frame.counts)
        track.next_ns = frame.last_ns + self._span_ns(frame.signal, 1)
        track.arrival_s = received.arrival_s
        return events

    def _span_ns(self, signal: Signal, samples: int) -> int:
        return round(samples * 1e9 / self._meters[signal].rate_hz)


def _has_drifted(track: _Track) -> bool:
    true_s = (track.next_ns - track.first_ns) / 1e9
    drift_s = abs(track.index / track.rate_hz - true_s)
    return true_s >= SHORTEST_CONNECTION_S and drift_s > MOST_DRIFT_S
