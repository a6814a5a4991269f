"""What an amplifier gives while its electrodes are put on: swings far taller than any beat."""

import numpy as np
from numpy.random import Generator
from scipy import signal

from benchmarks.beats.corpus import RATE_HZ, Record
from benchmarks.beats.synthetic import log_uniform
from pipelines.signals import Floats

_RECOVERY_S = 0.15  # kept after a marked artefact


def recorded(records: list[Record]) -> list[Floats]:
    """The marked artefacts that the signal recovers from, in QRS heights. They may hide beats."""
    return [
        record.leads[0, round(first_s * RATE_HZ) : round((last_s + _RECOVERY_S) * RATE_HZ)]
        / record.heights[0]
        for record in records
        for first_s, last_s in record.unsure
        if first_s + 0.8 < last_s < record.duration_s - 1
    ]


def made_up(length: int, rate_hz: float, rng: Generator) -> Floats:
    """Steps that decay and hit the rails, with no heart behind them. Ends at 0."""
    steps = rng.normal(size=length) * (rng.random(length) < log_uniform(rng, 0.7, 6) / rate_hz)
    steps[0] = rng.normal()
    pole = np.exp(-1 / (rate_hz * log_uniform(rng, 0.05, 1)))
    swings = signal.lfilter([1], [1, -pole], steps)
    edge = np.exp(-1 / (rate_hz * log_uniform(rng, 0.003, 0.06)))
    swings = signal.lfilter([1 - edge], [1, -edge], swings)
    swings += rng.normal(0, log_uniform(rng, 0.001, 0.1), length)
    rail = rng.uniform(0.3, 2)
    swings = np.clip(swings, -rail, rail) * log_uniform(rng, 4, 80)
    return np.asarray(swings - swings[-1])
