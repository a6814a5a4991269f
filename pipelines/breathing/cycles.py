"""Judges minutes of beat intervals for the cycles of disturbed breathing.

The heart slows while the breath is held up, and races when it comes back, every 25 to 100 s. A
small network reads this from the intervals, twice a second, and gives log odds for each minute.
benchmarks/breathing/fit_cycles.py fits it.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from pipelines.numerics import moving_mean, moving_median
from pipelines.rhythm.network import Layer, Network, Singles
from pipelines.signals import Floats
from pipelines.weights import load_weights

GRID_HZ = 2
PER_MINUTE = 60 * GRID_HZ
SHORTEST_MS, LONGEST_MS = 300.0, 2000.0
OUTLIER = 0.2  # this far from the median of five, as a log ratio: an ectopic, false or missed beat
FAR_OUTLIER = 0.5  # and from the median of 41: a run of missed beats
LONGEST_HOLE_S = 8.0  # a straight line over a shorter hole keeps the shape of a cycle

LAYERS = (
    Layer(4, 16, 8, stride=2),
    Layer(16, 24, 6, stride=2),
    Layer(24, 32, 7, stride=3),
    Layer(32, 32, 5),
    Layer(32, 32, 5, dilation=2),
    Layer(32, 32, 7, stride=5),
    Layer(32, 32, 4, stride=2),
    Layer(32, 32, 3),
    Layer(32, 32, 3, dilation=2),
    Layer(32, 32, 3, dilation=4),
    Layer(32, 1, 3, linear=True),
)


@dataclass(frozen=True, eq=False)
class Tachogram:
    """The logarithm of the interval on an even grid, and where it rests on real intervals."""

    level: Floats
    known: Floats  # 1 or 0

    @classmethod
    def of(cls, times_s: Floats, rr_ms: Floats, start_s: float, minutes: int) -> "Tachogram":
        grid_s = start_s + np.arange(minutes * PER_MINUTE) / GRID_HZ
        possible = (rr_ms >= SHORTEST_MS) & (rr_ms <= LONGEST_MS)
        times_s, level = times_s[possible], np.log(rr_ms[possible] / 1000)
        usual = np.abs(level - moving_median(level, 5)) < OUTLIER
        usual &= np.abs(level - moving_median(level, 41)) < FAR_OUTLIER
        times_s, level = times_s[usual], level[usual]
        if not len(level):
            return cls(np.zeros(len(grid_s)), np.zeros(len(grid_s)))
        holes_s = np.diff(times_s, prepend=-np.inf, append=np.inf)
        known = holes_s[np.searchsorted(times_s, grid_s)] <= LONGEST_HOLE_S
        return cls(np.interp(grid_s, times_s, level), known.astype(np.float64))

    def swing(self) -> Floats:
        """What is left when changes slower than the cycles are taken out."""
        return (self.level - self._around(self.level, 2 * PER_MINUTE)) * self.known

    def inputs(self) -> Singles:
        """A row a time. Hearts differ tenfold in how much they vary, so two columns are scaled."""
        swing = self.swing()
        change = np.diff(self.level, prepend=self.level[0]) * self.known
        columns = (
            np.arcsinh(swing / 0.04),
            np.arcsinh(swing / (self._around(np.abs(swing), 8 * PER_MINUTE) + 0.003)),
            np.arcsinh(change / (self._around(np.abs(change), 8 * PER_MINUTE) + 0.001)),
            self.known,
        )
        return np.stack(columns, axis=1).astype(np.float32)

    def _around(self, values: Floats, length: int) -> Floats:
        total = moving_mean(values * self.known, length)
        share = moving_mean(self.known, length)
        mean: Floats = total / np.maximum(share, 1e-3)
        return mean


def log_odds(tachogram: Tachogram) -> Floats:
    """Of disturbed breathing, for each minute."""
    inputs = tachogram.inputs()
    odds: Floats = np.mean([network(inputs)[:, 0] for network in _networks()], axis=0)
    return odds


@cache
def _networks() -> list[Network]:
    weights = load_weights("breathing/cycles.npz")
    return [Network(name, LAYERS, weights) for name in sorted({key[0] for key in weights})]
