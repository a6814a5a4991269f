"""Fits the network that finds ventricular rhythms, to the `fit` records and made-up rhythms.

python -m benchmarks.rhythm.fit_waveform DATA pipelines/rhythm/waveform.npz
"""

import argparse
import zlib
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.rhythm import made_up, torch_network
from benchmarks.rhythm.labels import ALARM_FROM_S
from benchmarks.rhythm.made_up import LENGTH, TIMES_S
from benchmarks.rhythm.strips import RATE_HZ, Strip, read_strips
from pipelines.rhythm import waveform
from pipelines.signals import Floats

Example = tuple[Floats, Floats]  # leads and targets
BATCH = 48
FRESH = 12  # new examples a batch; making one costs more than learning from it
FOLDS = 3
WIDTHS = (640, 675, 720, 750, 800, 800, 864, 900, 960)  # 800 samples are a window at true speed

# The share of examples from each source. A "+" takes only stretches with a ventricular rhythm.
SHARES = {
    "made_up": 0.34,
    "graft": 0.06,
    "true_alarm+": 0.09,
    "vfdb+": 0.08,
    "mitdb+": 0.04,
    "false_alarm": 0.17,
    "other_alarm": 0.08,
    "vfdb": 0.03,
    "mitdb": 0.05,
    "icu": 0.02,
    "ludb": 0.01,
    "noise": 0.015,
    "artefact": 0.015,
}


def fold_of(record: str) -> int:
    return zlib.crc32(record.encode()) % FOLDS


class Examples:
    def __init__(self, strips: list[Strip], rng: np.random.Generator) -> None:
        self._rng = rng
        self._usual = [shape for strip in strips if (shape := made_up.usual_shape(strip))]
        self._ectopic = [shape for strip in strips for shape in made_up.ectopic_shapes(strip, rng)]
        self._recent: deque[Any] = deque(maxlen=6000)
        self._sources: dict[str, list[tuple[Strip, Any]]] = {}
        for strip in strips:
            known = np.flatnonzero(np.isfinite(strip.targets[0]))[::10]
            if strip.group == "false_alarm":  # what fooled the monitor teaches most
                known = np.r_[known, np.repeat(known[known > (ALARM_FROM_S + 6) * RATE_HZ], 10)]
            positive = known[strip.targets[0, known] == 1]
            for name, centres in ((strip.group, known), (strip.group + "+", positive)):
                if len(centres):
                    self._sources.setdefault(name, []).append((strip, centres))

    def _pick(self, items: list[Any]) -> Any:
        return items[self._rng.integers(len(items))]

    def _real(self, source: str) -> Example:
        strip, centres = self._pick(self._sources[source])
        start = self._pick(centres) - self._rng.integers(LENGTH // 5, 4 * LENGTH // 5)
        start = min(max(start, 0), strip.leads.shape[1] - LENGTH)
        leads = strip.leads[:, start : start + LENGTH].astype(float)
        leads -= leads.mean(axis=1, keepdims=True)
        leads /= 5 * leads.std(axis=1, keepdims=True) + 1e-3
        return leads, strip.targets[:, start : start + LENGTH].astype(float)

    def _graft(self) -> Example:
        """One wearer's ventricular rhythm amid another's usual one."""
        run, targets = self._real(self._pick(["true_alarm+", "true_alarm+", "vfdb+", "mitdb+"]))
        host, _ = self._real(self._pick(["other_alarm", "ludb"]))
        share = np.convolve(targets[0] == 1, np.ones(15) / 15, "same")
        gain = self._rng.choice([-1, 1], (2, 1)) * np.exp(self._rng.normal(0.2, 0.3, (2, 1)))
        return share * gain * run + (1 - share) * host, np.where(targets[0] == 1, targets, 0)

    def _clean(self, source: str) -> Example:
        rng = self._rng
        if source == "made_up":
            usual = self._pick(self._usual) if rng.random() < 0.85 else made_up.narrow_shape(rng)
            ectopic = self._pick(self._ectopic) if rng.random() < 0.4 else made_up.wide_shape(rng)
            if rng.random() < 0.2:
                ectopic = made_up.widened(self._pick(self._usual), rng)
            return made_up.rhythm(rng, usual, ectopic)
        if source == "artefact":
            leads = made_up.artefact(rng) + rng.normal(0, 0.4, (2, LENGTH))
            return leads, np.zeros((2, LENGTH))
        return self._graft() if source == "graft" else self._real(source)

    def _noise(self) -> Floats:
        return (
            5 * self._real("noise")[0] if self._rng.random() < 0.55 else made_up.artefact(self._rng)
        )

    def _one(self, source: str) -> Example:
        rng = self._rng
        leads, targets = self._clean(source)
        if rng.random() < 0.4:  # other electrode positions
            leads = (np.eye(2) + rng.normal(0, 0.4, (2, 2))) @ leads
        if rng.random() < 0.7:
            leads += self._noise() * np.exp(rng.normal(-4, 0.8, (2, 1)))
        ventricular = (targets[0] == 1).any()
        if rng.random() < (0.1 if ventricular else 0.35):
            start_s, length_s = rng.uniform(-3, 6), rng.uniform(1.5, 10)
            burst = np.clip(np.minimum(TIMES_S - start_s, start_s + length_s - TIMES_S) / 0.3, 0, 1)
            sizes = np.exp(rng.normal(-1.6, 0.8, (2, 1)))
            sizes[1] = min(sizes[1, 0], 0.05 if ventricular else 0.5)
            leads += self._noise() * burst * sizes
        if rng.random() < 0.15:  # a monitor's clipping
            leads = np.clip(leads, *(np.abs(leads).max() * rng.uniform(0.4, 1, 2) * (-1, 1)))
        if rng.random() < 0.25:  # one lead alone
            leads[0] = leads[1]
            return leads, targets
        return leads * rng.choice([-1, 1], (2, 1)), targets

    def batch(self) -> tuple[Any, Any]:
        rng = self._rng
        inputs, wanted = [], []
        for source in rng.choice(list(SHARES), FRESH, p=list(SHARES.values())):
            self._recent.append(np.array(self._one(source), np.float32))
        for _ in range(BATCH):
            leads, targets = self._recent[rng.integers(len(self._recent))]
            width = self._pick(list(WIDTHS))
            start = min(rng.integers(1.3 * (LENGTH - width)), LENGTH - width)
            frames = start + (np.arange(waveform.FRAMES) + 0.5) * width / waveform.FRAMES
            inputs.append(waveform.band_limited(rng.choice([-1, 1]) * leads[:, start:][:, :width]))
            wanted.append(targets[:, frames.astype(int)])
        return waveform.normalised(np.array(inputs)), np.array(wanted)


def fit(strips: list[Strip], steps: int, seed: int) -> dict[str, Any]:
    examples = Examples(strips, torch_network.start(seed))
    lead = torch_network.Twin("lead", waveform.LEAD_LAYERS)
    joint = torch_network.Twin("joint", waveform.JOINT_LAYERS)

    def next_loss() -> Any:
        leads, targets = examples.batch()
        codes = lead(torch.from_numpy(leads).transpose(0, 1).reshape(2 * BATCH, 1, -1))
        first, second = codes[:BATCH], codes[BATCH:]
        both = torch.cat([(first + second) / 2, second + (first - second).relu()], dim=1)
        return torch_network.cross_entropy(joint(both), 0.002 + 0.996 * targets)

    return torch_network.fit([lead, joint], next_loss, steps)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--steps", type=int, default=8000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--hold-out", type=int, choices=range(FOLDS), help="a fold to leave out")
    args = parser.parse_args()
    strips = [
        strip
        for strip in read_strips(args.data)
        if strip.group == "noise" or fold_of(strip.record) != args.hold_out
    ]
    np.savez_compressed(args.out, **fit(strips, args.steps, args.seed))


if __name__ == "__main__":
    main()
