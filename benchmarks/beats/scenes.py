"""Minutes of ECG in which noise comes and goes and the heart may stop, with the true beats."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from benchmarks.beats.corpus import RATE_HZ, Record
from benchmarks.beats.synthetic import log_uniform
from pipelines.ecg.conditioning import Singles
from pipelines.signals import Floats

LONGEST_S = 100
ARREST = "arrest"  # the name of a scene whose heart stops


def _noise(source: Singles, leads: int, length: int, rng: Generator) -> Floats:
    places = rng.integers(source.shape[1]) + np.arange(length) * log_uniform(rng, 0.8, 1.25)
    # Going back and forth through the recording leaves no step where it ends.
    places = np.abs(places % (2 * source.shape[1] - 2) - source.shape[1] + 1)
    both = np.array([np.interp(places, np.arange(source.shape[1]), row) for row in source])
    angles = rng.uniform(0, 2 * np.pi) + np.arange(leads) * np.pi / 2
    noise: Floats = np.c_[np.cos(angles), np.sin(angles)] @ both
    return noise - noise[:, :1]


def scene(record: Record, noises: dict[str, Singles], rng: Generator) -> Record:
    length = min(record.leads.shape[1], LONGEST_S * RATE_HZ)
    start = int(rng.integers(record.leads.shape[1] - length + 1))
    order = rng.permutation(len(record.leads)) if rng.random() < 0.6 else np.arange(2)
    order = order[: min(len(record.leads), rng.choice([1, 1, 1, 2]))]
    leads = record.leads[order, start : start + length] / record.heights[order, None]
    leads -= np.median(leads, axis=1, keepdims=True)
    times_s, start_s = np.arange(length) / RATE_HZ, start / RATE_HZ
    beats_s = record.beats_s - start_s
    kept = (beats_s > 0) & (beats_s < times_s[-1])
    name, noisy_s = record.name, rng.uniform(-0.15, 0.4) * times_s[-1]
    if rng.random() < 0.25 and kept.sum() > 3:
        last = rng.choice(np.flatnonzero(kept)[:-1])
        stop_s = np.interp(last + 0.65, np.arange(len(beats_s)), beats_s)
        stop_s = stop_s if rng.random() < 0.8 else -1
        leads *= np.clip((stop_s - times_s) / 0.1, 0, 1)
        kept &= beats_s < stop_s
        name, noisy_s = ARREST, rng.choice([noisy_s, stop_s])
    if name == ARREST or rng.random() < (0.8 if record.clean else 0.4):
        source = noises[rng.choice(["em", "em", "em", "ma", "bw"])]
        snr_db = rng.uniform(-8, 24 if name == ARREST else 12) + rng.normal(0, 2, (len(leads), 1))
        noise = _noise(source, len(leads), length, rng) * 10 ** (-snr_db / 20) / np.sqrt(8)
        leads += noise * np.clip(times_s - noisy_s, 0, 1)
    leads += rng.normal(0, log_uniform(rng, 0.002, 0.1 if name == ARREST else 0.03), leads.shape)
    unsure = [(first - start_s, last - start_s) for first, last in record.unsure]
    return replace(
        record,
        name=name,
        leads=leads.astype(np.float32),
        beats_s=beats_s[kept],
        kinds=record.kinds[kept],
        unsure=unsure,
    )
