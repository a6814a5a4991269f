"""Fits the atrial fibrillation network to the `fit` records of ltafdb and mitdb.

    python -m benchmarks.rhythm.fit_atrial DATA pipelines/rhythm/irregularity.npz

Those hold no young, healthy hearts and no strap faults, so both are simulated.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.signal import lfilter

from benchmarks.annotated import records
from benchmarks.rhythm import torch_network
from benchmarks.rhythm.labels import read_labels, within
from pipelines.rhythm.irregularity import LAYERS, WINDOW, features
from pipelines.signals import Floats

Series = tuple[Floats, Floats]  # intervals in ms, and 1 where they are fibrillation
BATCH = 64


def labelled_series(record: Path) -> Series:
    labels = read_labels(record)
    targets = within(labels.beats_s, labels.spans("AFIB")).astype(float)
    targets[within(labels.beats_s, labels.spans("AFL"))] = np.nan  # flutter can look either way
    return np.diff(labels.beats_s) * 1000, targets[1:]


def healthy_intervals(rng: np.random.Generator) -> Floats:
    """Sinus rhythm with breathing, slow waves and arousals, up to an athlete's in sleep."""
    mean_ms = rng.uniform(500, 1300)
    depth = rng.uniform(0.01, 0.14) * mean_ms / 1000
    beats_a_breath = max(2.3, rng.uniform(2.8, 7) * 1000 / mean_ms)
    phase = np.cumsum(rng.normal(1, rng.uniform(0.05, 0.35), WINDOW)) * 2 * np.pi / beats_a_breath
    breaths = np.sin(phase) + rng.uniform(0, 0.4) * np.sin(2 * phase + rng.uniform(0, 6.3))
    slow, swell, jitter = rng.normal(size=(3, WINDOW))
    level = depth * breaths * np.exp(lfilter([0.15], [1, -0.9], swell))
    level += lfilter([rng.uniform(0.003, 0.025)], [1, -1.3, 0.45], slow)
    level += jitter * depth * rng.uniform(0, 0.3)
    level -= rng.uniform(0, 0.3) * np.exp(-(((np.arange(WINDOW) - rng.uniform(0, 200)) / 6) ** 2))
    intervals_ms: Floats = mean_ms * np.exp(level)
    return intervals_ms


def add_ectopic_beats(rr_ms: Floats, rng: np.random.Generator) -> None:
    coupling, repaid = rng.uniform(0.55, 0.85), rng.choice([1, rng.uniform(0, 1)])
    share, spread = rng.uniform(0.02, 0.5), rng.uniform(0.01, 0.06)
    free = 0
    for i in np.flatnonzero(rng.random(len(rr_ms) - 1) < share).tolist():
        if i >= free:
            early_ms = rr_ms[i] * (1 - coupling + rng.normal(0, spread))
            rr_ms[i] -= early_ms
            rr_ms[i + 1] += early_ms * repaid
            free = i + 2


def add_detector_faults(rr_ms: Floats, rng: np.random.Generator) -> None:
    for i in rng.integers(0, len(rr_ms) - 1, rng.integers(1, 9)):
        if rng.random() < 0.5:
            rr_ms[i] += rr_ms[i + 1]
        else:
            share = rng.uniform(0.3, 0.7)
            rr_ms[i : i + 2] = rr_ms[i] * share, rr_ms[i] * (1 - share)


class Examples:
    def __init__(self, series: list[Series], rng: np.random.Generator) -> None:
        self._rng = rng
        self._series = series
        # Every wearer counts about alike, and irregular stretches that are not fibrillation more.
        self._starts = [self._likely_starts(*one) for one in series]
        shares = np.array([len(rr_ms) for rr_ms, _ in series]) ** 0.4
        self._shares = shares / shares.sum()

    def _likely_starts(self, rr_ms: Floats, targets: Floats) -> Any:
        steps = np.abs(np.diff(np.log(rr_ms), prepend=np.log(rr_ms[0])))
        hard = np.convolve((steps > 0.08) & (targets == 0), np.ones(WINDOW) / WINDOW, "valid")
        odds = 0.25 + hard
        return self._rng.choice(len(odds), 20_000, p=odds / odds.sum())

    def _real(self) -> Series:
        which = self._rng.choice(len(self._series), p=self._shares)
        start = self._starts[which][self._rng.integers(20_000)]
        rr_ms, targets = (values[start : start + WINDOW].copy() for values in self._series[which])
        mean_ms = rr_ms.mean()
        spread, pace = np.exp(self._rng.normal(0, (0.15, 0.15)))
        return mean_ms * pace * (rr_ms / mean_ms) ** spread, targets

    def _one(self) -> Series:
        rng = self._rng
        rr_ms, targets = (
            (healthy_intervals(rng), np.zeros(WINDOW)) if rng.random() < 0.17 else self._real()
        )
        if not targets.any() and rng.random() < 0.15:
            add_ectopic_beats(rr_ms, rng)
        if rng.random() < 0.12:
            add_detector_faults(rr_ms, rng)
        if rng.random() < 0.15:  # a change of rhythm
            cut = rng.integers(WINDOW)
            rr_ms[cut:], targets[cut:] = (values[cut:] for values in self._real())
        return rr_ms + rng.normal(0, rng.uniform(0, 5), WINDOW), targets

    def batch(self) -> Series:
        length = WINDOW if self._rng.random() < 0.85 else 2 * self._rng.integers(12, WINDOW // 2)
        both = np.array([self._one() for _ in range(BATCH)])[:, :, :length]
        return both[:, 0], both[:, 1]


def fit(series: list[Series], steps: int, seed: int) -> dict[str, Any]:
    examples = Examples(series, torch_network.start(seed))
    twin = torch_network.Twin("intervals", LAYERS)

    def next_loss() -> Any:
        rr_ms, targets = examples.batch()
        log_odds = twin(torch.from_numpy(features(rr_ms)).transpose(1, 2))
        return torch_network.cross_entropy(log_odds[:, 0], 0.005 + 0.99 * targets[:, ::2])

    return torch_network.fit([twin], next_loss, steps)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--steps", type=int, default=4000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    folders = [args.data / "ltafdb", args.data / "mitdb"]
    series = [labelled_series(f / name) for f in folders for name in records(f, "fit")]
    np.savez_compressed(args.out, **fit(series, args.steps, args.seed))


if __name__ == "__main__":
    main()
