"""Minutes of ECG in which noise comes and goes and the heart may stop, with the true beats."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from benchmarks.beats import artefacts
from benchmarks.beats.corpus import RATE_HZ, Record, Spans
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


def _interrupt(leads: Floats, recorded: list[Floats], rng: Generator) -> tuple[Spans, Spans]:
    """Puts an artefact in the signal's place. Gives where beats are gone, and where unknown."""
    real = rng.random() < 0.6
    if real:
        swings = recorded[rng.integers(len(recorded))]
    else:
        swings = artefacts.made_up(round(log_uniform(rng, 0.4, 8) * RATE_HZ), RATE_HZ, rng)
    swings = swings[-leads.shape[1] // 3 :]
    first = 0 if rng.random() < 0.35 else int(rng.integers(leads.shape[1] // 2))
    last = first + len(swings)
    swings = swings - swings[-1] + leads[:, last, None]
    leads[:, :first] += swings[:, :1] - leads[:, first, None]
    leads[:, first:last] = swings
    span = first / RATE_HZ, last / RATE_HZ
    if rng.random() < 0.5:  # the electrodes were not on before it
        leads[:, :first] = swings[:, :1]
        return [(0, span[1])], [span] * real
    return [span], [span] * real


def _standstills(beats_s: Floats, rng: Generator) -> Spans:
    """One that lasts, or several pauses: the first beat that fails is the hardest to miss."""
    between_s = beats_s[:-1] + 0.65 * np.diff(beats_s)
    if (pick := rng.random()) < 0.15:
        return [(-1, np.inf)]
    if pick < 0.5:
        return [(rng.choice(between_s), np.inf)]
    firsts = rng.integers(len(between_s), size=1 + len(between_s) // 25)
    lasts = np.minimum(firsts + rng.integers(2, 7, len(firsts)), len(between_s) - 1)
    return list(zip(between_s[firsts], between_s[lasts], strict=True))


def scene(
    record: Record, noises: dict[str, Singles], recorded: list[Floats], rng: Generator
) -> Record:
    """`recorded` are artefacts."""
    length = min(record.leads.shape[1], LONGEST_S * RATE_HZ)
    start = int(rng.integers(record.leads.shape[1] - length + 1))
    order = rng.permutation(len(record.leads)) if rng.random() < 0.6 else np.arange(2)
    order = order[: min(len(record.leads), rng.choice([1, 1, 1, 2]))]
    leads = record.leads[order, start : start + length] / record.heights[order, None]
    leads -= np.median(leads, axis=1, keepdims=True)
    times_s, start_s = np.arange(length) / RATE_HZ, start / RATE_HZ
    beats_s = record.beats_s - start_s
    kept = (beats_s > 0) & (beats_s < times_s[-1])
    unsure = [(first - start_s, last - start_s) for first, last in record.unsure]
    name, noisy_s = record.name, rng.uniform(-0.15, 0.4) * times_s[-1]
    gone: Spans = []
    if rng.random() < 0.35 and kept.sum() > 3:
        gone = _standstills(beats_s[kept], rng)
        for first_s, last_s in gone:
            leads *= np.clip(np.maximum(first_s - times_s, times_s - last_s) / 0.1, 0, 1)
        name, noisy_s = ARREST, rng.choice([noisy_s, noisy_s, gone[0][0]])
    if name == ARREST or rng.random() < (0.8 if record.clean else 0.4):
        source = noises[rng.choice(["em", "em", "em", "ma", "bw"])]
        snr_db = rng.uniform(0, 20) if name == ARREST else rng.uniform(-8, 12)
        gains = 10 ** (-rng.normal(snr_db, 2, (len(leads), 1)) / 20) / np.sqrt(8)
        leads += _noise(source, len(leads), length, rng) * gains * np.clip(times_s - noisy_s, 0, 1)
    leads += rng.normal(0, log_uniform(rng, 0.002, 0.1 if name == ARREST else 0.03), leads.shape)
    if rng.random() < 0.4:
        hidden, unknown = _interrupt(leads, recorded, rng)
        gone, unsure = gone + hidden, unsure + unknown
    for first_s, last_s in gone:
        kept &= (beats_s < first_s) | (beats_s > last_s)
    return replace(
        record,
        name=name,
        leads=leads.astype(np.float32),
        beats_s=beats_s[kept],
        kinds=record.kinds[kept],
        unsure=unsure,
    )
