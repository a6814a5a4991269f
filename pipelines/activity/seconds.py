"""Cuts acceleration of any rate into whole seconds on one grid.

Everything after this works a second at a time, so the size of the blocks cannot matter.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pipelines.signals import Floats, Kind, Stream
from pipelines.stage import Break, Samples

GRID_HZ = 50
_EDGES_S = np.arange(GRID_HZ + 1) / GRID_HZ


@dataclass(frozen=True, slots=True, eq=False)
class Second:
    start_s: int
    rows: Floats | None  # x, y and z, each times the fourth row: how much of the cell has samples


class Seconds:
    def __init__(self, stream: Stream) -> None:
        assert stream.rate_hz is not None
        self._stream, self._rate_hz = stream, stream.rate_hz
        self._columns = stream.columns(Kind.ACCELERATION)[:3]
        self._runs: list[tuple[int, Floats]] = []
        self._next_s = 0
        self.first_s: float | None = None
        self.end_s = stream.start_s

    def feed(self, piece: Samples | Break) -> Iterator[Second]:
        if self.first_s is None:
            self.first_s, self._next_s = piece.start_s, math.floor(piece.start_s)
        if isinstance(piece, Break):
            self.end_s = piece.end_s
        else:
            # From the counts, since a filter for the ECG delays the other channels' values.
            values = self._stream.to_units(piece.counts)[:, self._columns]
            self._runs.append((piece.first, values))
            self.end_s = self._stream.time_of(piece.first + len(values))
        while self._next_s + 1 <= self.end_s:
            yield self._cut()

    def finish(self) -> Iterator[Second]:
        if self.first_s is not None and self._next_s < self.end_s:
            yield self._cut()

    def _cut(self) -> Second:
        """Each cell is the mean over its span, which also keeps high frequencies from aliasing."""
        start_s, self._next_s = self._next_s, self._next_s + 1
        if not self._runs:
            return Second(start_s, None)
        edges = ((start_s - self._stream.start_s + _EDGES_S) * self._rate_hz).round(6)
        low, high = math.floor(edges[0]), math.floor(edges[-1])
        samples = np.zeros((4, high - low + 2))  # after one column of zeros, for the running sum
        for first, values in self._runs:
            part = values[max(0, low - first) : max(0, high + 1 - first)]
            at = 1 + max(0, first - low)
            samples[:3, at : at + len(part)] = part.T
            samples[3, at : at + len(part)] = 1
        self._runs = [run for run in self._runs if run[0] + len(run[1]) > high]
        whole = (edges - low).astype(np.intp)
        sums = samples.cumsum(axis=1)[:, whole] + samples[:, whole + 1] * (edges - low - whole)
        rows = (sums[:, 1:] - sums[:, :-1]) * (GRID_HZ / self._rate_hz)
        return Second(start_s, rows if rows[3].max() > 0.01 else None)
