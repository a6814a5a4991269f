"""Tells a heart that is still from beats that were missed, and from a loose electrode.

All sizes are shares of the wearer's own QRS complex in that lead, so the gain does not matter.
"""

from collections import deque

import numpy as np

from pipelines.findings import Beat, Memory
from pipelines.rhythm.recent import RecentEcg
from pipelines.signals import Floats
from pipelines.stage import Context

T_WAVE_S = 0.6  # for this long after an R peak, the beat itself moves the signal
P_WAVE_S = 0.25  # and for this long before it
SMALLEST_QRS_MV = 0.2  # so that noise which passed for beats does not become the yardstick
HUM = 0.15  # an open input picks up more hum or hiss than this

_BIN_S = 0.02  # means over this long drop hiss and hum, and keep the QRS
_QRS_BINS = 7
_MEASURE_EVERY_S = 6.0
_HEIGHTS = 7
_REMEMBER_CHANGE = 0.25
_MEMORY_KEY = "qrs_heights"


class Stillness:
    """Each measure has a value a lead. It is NaN where unknown, which passes no comparison."""

    def __init__(self, ecg: RecentEcg, context: Context) -> None:
        self._ecg = ecg
        self._bin = max(1, round(_BIN_S * ecg.rate_hz))
        self._unknown = np.full(len(ecg.scores), np.nan)
        self._heights: deque[Floats] = deque(maxlen=_HEIGHTS)
        self._height = self._unknown
        self._measured_s = -np.inf
        self._remembered = self._unknown
        self.to_remember: list[Memory] = []
        known = np.array(context.memory.get(_MEMORY_KEY, ()), np.float64)
        if context.last_beat_s is not None and known.shape == self._unknown.shape:
            self._height = np.where(known > 0, known, np.nan)

    def learn(self, beat: Beat) -> None:
        if len(self._heights) == _HEIGHTS and beat.time_s < self._measured_s + _MEASURE_EVERY_S:
            return
        if (height := self._height_of(beat)) is not None:
            self._heights.append(height)
            median = np.sort(np.array(self._heights), axis=0)[len(self._heights) // 2]
            median = np.maximum(median, SMALLEST_QRS_MV * self._ecg.in_mv)
            self._height = np.where(median > 0, median, np.nan)
            self._measured_s = beat.time_s
            if not (np.abs(median - self._remembered) <= _REMEMBER_CHANGE * median).all():
                self._remembered = median
                self.to_remember.append(
                    Memory(known_s=beat.known_s, key=_MEMORY_KEY, value=median.round(4).tolist())
                )

    def forget(self) -> None:
        self._heights.clear()
        self._height = self._unknown

    def size_of(self, beat: Beat) -> Floats:
        height = self._height_of(beat)
        return self._unknown if height is None else height / self._height

    def swing(self, start_s: float, end_s: float) -> Floats:
        """The largest deflection within the width of a QRS complex."""
        leads = self._ecg.leads(end_s, end_s - start_s)
        if leads is None:
            return self._unknown
        means = self._bins(leads).mean(axis=2)
        count = means.shape[1] - _QRS_BINS + 1
        shifted = np.array([means[:, i : i + count] for i in range(_QRS_BINS)])
        swing: Floats = np.ptp(shifted, axis=0).max(axis=1) / self._height
        return swing

    def swing_on_skin(self, start_s: float, end_s: float) -> Floats:
        """As `swing`, but unknown for a lead that hums, or is quieter than skin ever is.

        That is judged on the device's counts, since a filter would hide both.
        """
        counts = self._ecg.leads(end_s, end_s - start_s, raw=True)
        if counts is None:
            return self._unknown
        hum = self._bins(counts).std(axis=2).mean(axis=1) * self._ecg.scales / self._height
        alive = np.ptp(counts[:, counts.shape[1] // 4 :], axis=1) > 0
        alive &= [not self._drops_out(lead) for lead in counts]
        return np.where(alive & (hum < HUM), self.swing(start_s, end_s), np.nan)

    def _drops_out(self, counts: Floats) -> bool:
        """Frozen for a second, between samples that keep changing. A coarse converter on a still
        heart rests as long, but hardly changes at other times either."""
        changes = np.flatnonzero(np.diff(counts))
        frozen = int(np.diff(changes, prepend=0, append=len(counts) - 1).max())
        return frozen >= self._ecg.rate_hz and len(changes) > (len(counts) - frozen) / 2

    def _height_of(self, beat: Beat) -> Floats | None:
        leads = self._ecg.leads(min(beat.time_s + self._ecg.delay_s + 0.12, beat.known_s), 0.24)
        if leads is None:
            return None
        means = (self._bins(leads).sum(axis=2) / self._bin).tolist()
        return np.array([max(lead) - min(lead) for lead in means])

    def _bins(self, leads: Floats) -> Floats:
        count = leads.shape[1] // self._bin
        return leads[:, : count * self._bin].reshape(len(leads), count, self._bin)
