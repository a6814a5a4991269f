"""Fits the network that settles the beats' labels and sees atrial fibrillation in the ECG.

    python -m benchmarks.beats.fit_kinds DATA pipelines/ecg/weights/kinds.npz

It learns from what the detector measures, so run this after `fit_judges`. With `--hold-out`, a
share of the people is left out, and the figures for them are printed.
"""

import argparse
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.beats.sittings import Sitting, read_sittings
from benchmarks.rhythm import torch_network
from pipelines.ecg import kinds
from pipelines.ecg.comparison import OUTLINES, REMEMBERED, compare
from pipelines.ecg.kinds import FIBRILLATING, WINDOW
from pipelines.rhythm.network import Singles
from pipelines.signals import Floats

BATCH = 64
FOLDS = 3
SHARES = {
    "svdb": 0.27,
    "mitdb": 0.15,
    "spliced": 0.12,
    "spliced_run": 0.04,
    "normal": 0.08,
    "af": 0.13,
    "other": 0.15,
    "noisy": 0.03,
    "true_alarm": 0.04,
    "alarms": 0.08,
    "vfdb": 0.025,
    "cudb": 0.01,
    "textile": 0.015,
}


@dataclass
class Lesson:
    group: str
    record: str
    view: int
    times_s: Floats
    compared: Singles
    rr_ms: Floats
    targets: Floats


def fold_of(record: str) -> int:
    return zlib.crc32(record.encode()) % FOLDS


def lesson_of(sitting: Sitting) -> Lesson:
    """Beats are compared ten seconds at a time, as they are in use."""
    times_s = sitting.times_s
    ends = np.unique(np.searchsorted(times_s, np.arange(15, times_s[-1] + 15, 10)))
    ends = ends[ends > 0]
    parts = []
    for end, count in zip(ends, np.diff(ends, prepend=0), strict=True):
        held = np.arange(max(0, end - REMEMBERED), end)[None]
        parts.append(compare(sitting.portraits, held, np.zeros((1, 1), np.intp), count)[0, 0])
    rr_ms = 1000 * np.diff(times_s, prepend=np.nan)
    who = sitting.group, sitting.record, sitting.view
    return Lesson(*who, times_s, np.concatenate(parts), rr_ms, sitting.targets)


class Examples:
    def __init__(self, lessons: list[Lesson], rng: np.random.Generator) -> None:
        self._rng = rng
        self._compared = np.concatenate([lesson.compared for lesson in lessons])
        self._rr_ms = np.concatenate([lesson.rr_ms for lesson in lessons])
        self._targets = np.concatenate([lesson.targets for lesson in lessons]).astype(np.float32)
        lengths = np.array([len(lesson.rr_ms) for lesson in lessons])
        self._ends, self._lengths = lengths.cumsum().repeat(lengths), lengths.repeat(lengths)
        groups = np.array([lesson.group for lesson in lessons]).repeat(lengths)
        odds = np.concatenate([self._interest(lesson) for lesson in lessons])
        for group, share in SHARES.items():
            odds[groups == group] *= share / odds[groups == group].sum()
        self._sums = odds.cumsum()

    @staticmethod
    def _interest(lesson: Lesson) -> Floats:
        """Ectopic and irregular beats teach most, but no wearer's many may drown another's few."""
        known = np.isfinite(lesson.targets).any(axis=1)
        uneven = np.abs(np.diff(np.log(lesson.rr_ms), prepend=0)) > 0.12
        odds = 0.3 * known / len(lesson.targets) ** 0.5
        for marked in (*(lesson.targets[:, :FIBRILLATING] == 1).T, uneven & known):
            odds = odds + marked / (marked.sum() + 10) ** 0.5
        return np.asarray(odds)

    def batch(self) -> tuple[Singles, Singles, Singles]:
        rng = self._rng
        length = rng.choice([12, 20, 28, 36, WINDOW], p=[0.05, 0.15, 0.3, 0.25, 0.25])
        centres = np.searchsorted(self._sums, rng.random(8 * BATCH) * self._sums[-1])
        centres = centres[self._lengths[centres] >= length][:BATCH]
        ends = self._ends[centres]
        firsts = centres - rng.integers(length, size=len(centres))
        rows = firsts.clip(ends - self._lengths[centres], ends - length)[:, None] + np.arange(
            length
        )
        each = (len(rows), 1)
        rr_ms = self._rr_ms[rows] * np.exp(rng.normal(0, 0.1, each))
        rr_ms[rng.random(rows.shape) < 0.3 * (rng.random(each) < 0.08)] = np.nan  # gaps
        compared = self._compared[rows]
        # What is the same for all of a wearer's beats would otherwise tell who it is.
        compared += 0.15 * rng.standard_normal((*each, compared.shape[2]), np.float32)
        compared[..., -OUTLINES:] *= rng.choice(np.array([1, 1, -1], np.float32), (*each, 1))
        return compared, kinds.timings(rr_ms), self._targets[rows]


def fit(lessons: list[Lesson], steps: int, seed: int) -> dict[str, Any]:
    examples = Examples(lessons, torch_network.start(seed))
    shape = torch_network.Twin("shape", kinds.SHAPE_LAYERS)
    near = torch_network.Twin("near", kinds.NEAR_LAYERS)
    far = torch_network.Twin("far", kinds.FAR_LAYERS)

    def next_loss() -> Any:
        compared, timings, targets = (part.swapaxes(1, 2) for part in examples.batch())
        codes = torch.nn.functional.dropout1d(shape(torch.from_numpy(compared)), 0.1)
        codes = near(torch.cat([codes, torch.from_numpy(timings)], dim=1))
        means = torch.nn.functional.dropout(codes.mean(dim=2, keepdim=True), 0.2)
        log_odds = far(torch.cat([codes, means.expand_as(codes)], dim=1))
        wanted = 0.001 + 0.998 * targets
        return torch_network.cross_entropy(
            log_odds[:, :FIBRILLATING], wanted[:, :FIBRILLATING]
        ) + 0.15 * torch_network.cross_entropy(log_odds[:, FIBRILLATING], wanted[:, FIBRILLATING])

    return torch_network.fit([shape, near, far], next_loss, steps)


def _held_out(lessons: list[Lesson], weights: dict[str, Any]) -> None:
    network = kinds.Kinds({name: array.astype(np.float32) for name, array in weights.items()})
    for group in ("svdb", "mitdb", "af", "other"):
        chosen = [lesson for lesson in lessons if lesson.group == group and lesson.view == 0]
        targets = np.concatenate([lesson.targets for lesson in chosen])
        odds = [
            network.log_odds(lesson.compared[n : n + WINDOW], lesson.rr_ms[n : n + WINDOW])
            for lesson in chosen
            for n in range(0, len(lesson.rr_ms), WINDOW)
        ]
        said = np.concatenate(odds) > 0
        counts = (targets == 1), said & (targets == 1), said & (targets == 0)
        print(group, "real, found and false, by column:", *(n.sum(axis=0) for n in counts))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--steps", type=int, default=4000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--hold-out", type=int, choices=range(FOLDS), help="a fold to leave out")
    args = parser.parse_args()
    lessons = [lesson_of(sitting) for sitting in read_sittings(args.data)]
    kept = [lesson for lesson in lessons if fold_of(lesson.record) != args.hold_out]
    weights = fit(kept, args.steps, args.seed)
    np.savez_compressed(args.out, **weights)
    if args.hold_out is not None:
        _held_out([one for one in lessons if fold_of(one.record) == args.hold_out], weights)


if __name__ == "__main__":
    main()
