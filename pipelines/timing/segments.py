"""Keeps the last seconds of ECG and chest vibration, and cuts one beat out of them.

A beat is filtered on its own, in the frequency domain. That delays no wave, keeps no filter state,
and puts every beat on one grid with its R peak at the same index, whatever the sampling rate.
"""

import math
from collections import deque
from functools import cache
from typing import NamedTuple

import numpy as np

from pipelines.signals import Floats, Kind, Stream
from pipelines.stage import Batch, Samples

STEP_MS = 2.0
GRID = 450
R_INDEX = 110
BEFORE_R_S = R_INDEX * STEP_MS / 1000
SPAN_S = GRID * STEP_MS / 1000
MAX_DRIFT_S = 8.0  # between two streams of a device; a new connection lines them up again

_TAPER_S = 0.05
_BANDS_HZ = {Kind.ECG: (1.0, 70.0), Kind.MCG: (6.0, 55.0)}
_MAINS_HZ = (50, 60)


def to_ms(index: float) -> float:
    """From a place on the grid to milliseconds after R."""
    return (index - R_INDEX) * STEP_MS


def to_index(ms: float) -> int:
    return R_INDEX + round(ms / STEP_MS)


class Segment(NamedTuple):
    """One beat of some channels: a row a channel."""

    raw: Floats  # at the stream's own rate
    rate_hz: float
    r_sample: float  # where R lies in `raw`
    grid: Floats  # filtered, on the common grid
    sway: float  # the strongest channel's RMS below the band, which is the body's movement


class Cutting(NamedTuple):
    raw: Floats
    kind: Kind
    rate_hz: float
    late: float  # the beat begins this fraction of a sample after `raw` does


def filtered(*cuttings: Cutting) -> list[Segment]:
    """Those that were sampled together are filtered together, which costs little more than one."""
    _, _, rate_hz, late = cuttings[0]
    if any(each.rate_hz != rate_hz or each.late != late for each in cuttings):
        return [filtered(each)[0] for each in cuttings]
    kinds = tuple(each.kind for each in cuttings for _ in range(len(each.raw)))
    line, taper, radians, gains, swaying = _design(kinds, rate_hz)
    level = np.concatenate([each.raw for each in cuttings])
    level -= level[:, :1].copy()  # so that a flat line comes out as exactly nothing
    level -= level.dot(line.T).dot(line)
    spectrum = np.fft.rfft(level * taper)[:, : len(radians)]
    grid = np.fft.irfft(spectrum * gains * np.exp(1j * late * radians), GRID)
    sways = np.vecdot(np.square(spectrum.view(np.float64)), swaying).tolist()
    segments, start, r_sample = [], 0, late + BEFORE_R_S * rate_hz
    for each in cuttings:
        own = slice(start, start := start + len(each.raw))
        segments.append(Segment(each.raw, rate_hz, r_sample, grid[own], max(sways[own]) ** 0.5))
    return segments


@cache
def _design(kinds: tuple[Kind, ...], rate_hz: float) -> tuple[Floats, ...]:
    count = round(SPAN_S * rate_hz)
    times_s = np.arange(count) / rate_hz
    edge = np.minimum(1, np.minimum(times_s, times_s[::-1]) / _TAPER_S)
    ramp = times_s - times_s.mean()
    line = np.array([np.full(count, count**-0.5), ramp / np.linalg.norm(ramp)])
    frequencies_hz = np.fft.rfftfreq(count, 1 / rate_hz)[: GRID // 2].astype(np.float64)
    low_hz, high_hz = np.array([_BANDS_HZ[kind] for kind in kinds]).T[..., None]
    below = 1 / (1 + (frequencies_hz / low_hz) ** 4)
    gains = (1 - below) / (1 + (frequencies_hz / high_hz) ** 8)
    for mains_hz in _MAINS_HZ:
        gains *= 1 - np.exp(-(((frequencies_hz - mains_hz) / 1.8) ** 4))
    swaying = 2 * (below.repeat(2, axis=1) / count) ** 2  # of each real and imaginary part
    taper, radians = np.sin(np.pi / 2 * edge) ** 2, 2 * np.pi * frequencies_hz / rate_hz
    return line, taper, radians, gains * GRID / count, swaying


class History:
    """The recent samples of some columns of one stream, in the pieces in which they came."""

    def __init__(self, stream: Stream, kind: Kind, columns: list[int]) -> None:
        assert stream.rate_hz is not None
        self._stream, self._kind, self._columns = stream, kind, columns
        self._rate_hz = stream.rate_hz
        self._pieces: deque[tuple[int, Floats]] = deque()  # a first index, and a row a column
        self._stamps: list[tuple[float, float]] = []  # a time, and the device's clock less that
        self._kept = 0  # earlier samples count as gone, however the pieces were cut
        self._delay_s = 0.0
        self.end_s = stream.start_s

    def extend(self, batch: Batch) -> None:
        for piece in batch.of(self._stream):
            if not isinstance(piece, Samples):
                self.end_s = piece.end_s
                continue
            self._pieces.append((piece.first, piece.values.T.take(self._columns, axis=0)))
            if piece.stamp_s is not None:
                self._stamps.append((piece.start_s, piece.stamp_s - piece.start_s))
            self._delay_s = piece.delay_s
            self.end_s = self._stream.time_of(piece.first + len(piece.values))

    def forget(self, before_s: float) -> None:
        keep = math.floor((before_s - self._stream.start_s) * self._rate_hz)
        self._kept = max(self._kept, keep)
        while self._pieces and self._pieces[0][0] + self._pieces[0][1].shape[1] <= keep:
            self._pieces.popleft()
        while len(self._stamps) > 1 and self._stamps[1][0] <= before_s:
            del self._stamps[0]

    def time_here(self, time_s: float, other: "History") -> float | None:
        """The moment of the other stream's `time_s` in this one, by their device's own clock."""
        own_s, others_s = self._clock_ahead_s(time_s), other._clock_ahead_s(time_s)
        if own_s is None or others_s is None:
            return None if self._stamps and other._stamps else time_s
        return time_s + others_s - own_s if abs(others_s - own_s) <= MAX_DRIFT_S else None

    def _clock_ahead_s(self, time_s: float) -> float | None:
        return next((ahead_s for at_s, ahead_s in reversed(self._stamps) if at_s <= time_s), None)

    def complete_s(self, r_s: float) -> float:
        """When the last sample of this beat's segment will have come."""
        return r_s - BEFORE_R_S + SPAN_S + self._delay_s + 1 / self._rate_hz

    def cut(self, r_s: float, rows: slice = slice(None)) -> Cutting | None:
        """Of these among its columns. None if any of the beat is missing."""
        start = (r_s - BEFORE_R_S + self._delay_s - self._stream.start_s) * self._rate_hz
        first = round(start)
        raw = self._read(first, first + round(SPAN_S * self._rate_hz), rows)
        return None if raw is None else Cutting(raw, self._kind, self._rate_hz, start - first)

    def _read(self, first: int, stop: int, rows: slice) -> Floats | None:
        parts = []
        for start, values in reversed(self._pieces):
            if start < stop:
                parts.append(values[rows, max(0, first - start) : stop - start])
            if start <= first:
                break
        if first < self._kept or sum(part.shape[1] for part in parts) < stop - first:
            return None
        return np.concatenate(parts[::-1], axis=1)
