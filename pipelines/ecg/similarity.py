"""QRS similarity between leads, as the textile waist band's paper defines it."""

import math
from bisect import bisect_left
from statistics import median

import numpy as np

from pipelines.ecg.findings import QrsSimilarity
from pipelines.ecg.tape import Tape
from pipelines.signals import Floats, Kind, Stream
from pipelines.stage import Samples

REACH_S = 0.3
WINDOW_S = 10
PATIENCE_S = 3  # how long a window waits for its last beats


def qrs_similarity(reference: Floats, other: Floats) -> Floats:
    """1 − Σ(reference − other)² / Σ reference² along the last axis, each less its own mean."""
    energy, error = _spread(reference), _spread(reference - other)
    similarity: Floats = 1 - error / np.where(energy > 1e-18, energy, np.nan)
    return similarity


def _spread(values: Floats) -> Floats:
    centred = values - values.sum(axis=-1, keepdims=True) / values.shape[-1]
    squares: Floats = np.vecdot(centred, centred)
    return squares


class SimilarityWindows:
    """Each lead's median similarity to the reference over the beats of every ten seconds."""

    def __init__(self, stream: Stream, rate_hz: float, reference: str | None) -> None:
        self._stream, self._rate_hz = stream, rate_hz
        self._columns = stream.columns(Kind.ECG)
        self._names = [stream.channels[column].name for column in self._columns]
        if reference is not None and reference not in self._names:
            choices = ", ".join(self._names)
            raise ValueError(f"reference_lead: no ECG channel {reference!r}; choose from {choices}")
        self._reference = self._names.index(reference) if reference else 0
        self._tape = Tape(len(self._columns))
        self._delay_s = 0.0
        self._beats: list[tuple[float, float]] = []  # time, and when it was known

    def add_samples(self, samples: Samples) -> None:
        """Missing samples are kept as NaN, so that a beat near a gap is left out."""
        missing = samples.first - self._tape.end
        if missing > (WINDOW_S + PATIENCE_S + 1) * self._rate_hz:
            self._tape = Tape(len(self._columns), samples.first)
        elif missing:
            self._tape.append(np.full((len(self._columns), missing), np.nan))
        self._tape.append(samples.values[:, self._columns].T)
        self._delay_s = samples.delay_s

    def add_beat(self, time_s: float, known_s: float) -> None:
        self._beats.append((time_s, known_s))

    def close(self, window: int, known_s: float) -> list[QrsSimilarity]:
        """Windows are counted from the stream's start."""
        start_s = self._stream.start_s + window * WINDOW_S
        end_s = start_s + WINDOW_S
        inside = bisect_left(self._beats, (end_s,))
        times_s = [t for t, known in self._beats[:inside] if start_s <= t and known <= known_s]
        del self._beats[:inside]
        reach = round(REACH_S * self._rate_hz)
        first, end = self._tape.first + reach, self._tape.end - reach
        waves = [
            self._tape.read(centre - reach, centre + reach + 1)
            for centre in map(self._index_of, times_s)
            if first <= centre < end
        ]
        self._tape.forget_before(self._index_of(end_s) - reach - 1)
        if not waves:
            return []
        beats = np.array(waves)
        others = [n for n in range(len(self._names)) if n != self._reference]
        values = qrs_similarity(beats[:, self._reference, None], beats[:, others])
        values = values[~np.isnan(values).any(axis=1)]
        if not len(values):
            return []
        return [
            QrsSimilarity(
                known_s=known_s,
                time_s=start_s,
                channel=self._names[lead],
                reference=self._names[self._reference],
                similarity=round(median(own), 3),
                beats=len(values),
            )
            for lead, own in zip(others, values.T.tolist(), strict=True)
        ]

    def _index_of(self, time_s: float) -> int:
        return math.floor((time_s + self._delay_s - self._stream.start_s) * self._rate_hz + 0.5)
