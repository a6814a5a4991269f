"""Fits the two perceptrons that follow the network: one vets doubtful beats, one labels beats.

python -m benchmarks.beats.fit_judges DATA pipelines/ecg/weights

Both learn from what the detector itself measures as it runs, so run this after `fit_network`.
What the first accepts changes what it meets next, so it is fitted in rounds.
"""

import argparse
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray

from benchmarks.beats import artefacts, corpus, teaching
from benchmarks.beats.corpus import RATE_HZ, UNLABELLED, Kinds, Record
from benchmarks.beats.scenes import ARREST, scene
from benchmarks.beats.synthetic import synthetic_record
from pipelines.ecg.conditioning import HUM_FILTER_DELAY, WORK_RATE_HZ
from pipelines.ecg.default import Default
from pipelines.ecg.detector import Detection
from pipelines.ecg.fitted import Fitted, Perceptron, Rows
from pipelines.ecg.listener import Hill
from pipelines.ecg.network import Weights
from pipelines.signals import Floats
from pipelines.stage import StageSettings

SEED = 0
ROUNDS = (200, 1000)  # made-up hearts; each set adds its share of as many
SHARES = {"mitdb": 1, "icu": 0.2, "tele": 1.5, "alarms": 0.3, "vfdb": 0.05}
ARREST_WEIGHT = 3.0  # a beat made up in a cardiac arrest is worse than one missed in noise
MOST_OF_A_KIND = 100  # beats of one kind in one run, beyond which each counts for less
STEPS, BATCH, HIDDEN = 12_000, 512, 32

Lesson = tuple[Floats, Kinds, Floats]  # measurements, right answers, weights


class Pupil(Default):
    """Runs over one record, and notes what each perceptron is asked."""

    def __init__(self, weights: Weights, vetting: Perceptron | None, record: Record) -> None:
        self._record = record
        self._doubts: list[tuple[float, list[float]]] = []
        self._descriptions: Rows = []
        fitted = Fitted(weights, vetting or _trust_the_network, self._note_descriptions)
        super().__init__(StageSettings(), RATE_HZ, [teaching.LEAD] * len(record.leads), fitted)
        results = self.feed(record.leads.T.astype(np.float64))
        self._beats_s = [r.position / RATE_HZ for r in results if isinstance(r, Detection)]

    def vet(self, hill: Hill, evidence: list[float]) -> float:
        self._doubts.append(((hill.position - HUM_FILTER_DELAY) / WORK_RATE_HZ, evidence))
        return super().vet(hill, evidence)

    def _note_descriptions(self, rows: Rows) -> Rows:
        self._descriptions += rows
        return [[0.0, 0.0, 0.0]] * len(rows)

    def _nearest(self, times_s: Floats) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
        """The nearest true beat to each time, and whether it is near enough to be the same."""
        beats_s = np.r_[self._record.beats_s, 1e9]
        nearest = np.searchsorted((beats_s[1:] + beats_s[:-1]) / 2, times_s)
        return nearest, np.abs(beats_s[nearest] - times_s) < 0.12

    def vetting_lesson(self) -> Lesson:
        times_s = np.array([time_s for time_s, _ in self._doubts])
        real = self._nearest(times_s)[1]
        weights = np.where(~real & (self._record.name == ARREST), ARREST_WEIGHT, 1.0)
        for first_s, last_s in self._record.unsure:
            weights[(times_s > first_s) & (times_s < last_s)] = 0
        rows = np.array([evidence for _, evidence in self._doubts])
        return rows, real.astype(np.int64), weights

    def label_lesson(self) -> Lesson:
        nearest, same = self._nearest(np.array(self._beats_s))
        kinds = np.r_[self._record.kinds, UNLABELLED][nearest]
        known = same & (kinds != UNLABELLED)
        kinds = kinds[known]
        weights = np.minimum(1, np.sqrt(MOST_OF_A_KIND / np.bincount(kinds)[kinds]))
        return np.array(self._descriptions)[known], kinds, weights


def _trust_the_network(rows: Rows) -> Rows:
    return [[2 * row[0] + 0.8] for row in rows]


def _shake_network_view(rows: Any) -> Any:
    """The network has met these wearers, and is surer of their kinds than it will be of others."""
    error = torch.randn(len(rows))
    rows[:, 1] = torch.tanh(torch.atanh(rows[:, 1].clamp(-0.999, 0.999)) + error * 1.5 / 6)
    rows[:, 2] = torch.sigmoid(torch.logit(rows[:, 2], 1e-3) + error * 1.5)
    rows[:, 3] = torch.where(rows[:, 7] > 0.5, rows[:, 2], rows[:, 3])
    return rows


def fit_perceptron(
    lessons: list[Lesson], outputs: int, shake: Callable[[Any], Any] = lambda rows: rows
) -> Perceptron:
    """With one output, it gives the log odds of answer 1; with more, of each answer."""
    rows, answers, weights = (
        torch.tensor(np.concatenate(parts))
        for parts in zip(*(lesson for lesson in lessons if len(lesson[1])), strict=True)
    )
    picks = torch.multinomial(weights, STEPS * BATCH, replacement=True).view(STEPS, BATCH)
    hidden, output = torch.nn.Linear(rows.shape[1], HIDDEN), torch.nn.Linear(HIDDEN, outputs)
    optimiser = torch.optim.AdamW([*hidden.parameters(), *output.parameters()], weight_decay=0.05)
    for step, pick in enumerate(picks):
        optimiser.param_groups[0]["lr"] = 0.01 * (1 - step / STEPS)
        batch = shake(rows[pick].float())
        odds = output(hidden(batch + 0.03 * torch.randn_like(batch)).relu())
        odds = torch.nn.functional.pad(odds, (1, 0)) if outputs == 1 else odds
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(odds, answers[pick]).backward()
        optimiser.step()
    arrays = (hidden.weight.T, hidden.bias, output.weight.T, output.bias)
    return Perceptron(*(array.detach().double().numpy().copy() for array in arrays))


def _sources(sets: dict[str, list[Record]], count: int, rng: Generator) -> list[Record]:
    drawn = [
        sets[name][pick]
        for name, share in SHARES.items()
        for pick in rng.integers(len(sets[name]), size=round(share * count))
    ]
    return drawn + [synthetic_record(rng) for _ in range(count)]


def fit(data: Path, folder: Path) -> None:
    torch.set_num_threads(1)
    torch.manual_seed(SEED)
    rng = np.random.default_rng(SEED)
    weights = Weights(dict(np.load(folder / "network.npz")))
    sets = {name: corpus.labelled_records(data, name) for name in ("mitdb", "icu", "tele")}
    sets["alarms"] = teaching.monitor_records(weights, data)
    sets["vfdb"] = teaching.ventricular_records(weights, data)
    noises = corpus.noise_records(data)
    noises["em"] = noises["em"][:, -corpus.KEPT_BACK_NOISE_S * RATE_HZ :]
    recorded = artefacts.recorded(sets["tele"])

    vetting, doubts, beats = None, [], []
    for count in ROUNDS:
        for record in _sources(sets, count, rng):
            pupil = Pupil(weights, vetting, scene(record, noises, recorded, rng))
            doubts.append(pupil.vetting_lesson())
            beats.append(pupil.label_lesson())
        vetting = fit_perceptron(doubts, 1)
        np.savez(folder / "vetting.npz", **asdict(vetting))
    for record in sets["mitdb"]:
        for lead in record.leads:
            alone = Record(record.name, lead[None], record.beats_s, record.kinds)
            beats.append(Pupil(weights, vetting, alone).label_lesson())
    np.savez(folder / "labels.npz", **asdict(fit_perceptron(beats, 3, _shake_network_view)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", type=Path)
    parser.add_argument("weights", type=Path, help="the folder that holds network.npz")
    arguments = parser.parse_args()
    fit(arguments.recordings, arguments.weights)
