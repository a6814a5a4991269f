"""Fits the default detector's network on the `fit` records. Needs the `fit` extra.

python -m benchmarks.beats.fit_network DATA pipelines/ecg/weights/network.npz
"""

import argparse
from pathlib import Path

import numpy as np
import torch

from benchmarks.beats import artefacts, corpus, teaching
from benchmarks.beats.examples import Examples
from benchmarks.beats.synthetic import paced_copy, synthetic_record
from benchmarks.beats.training import Model, train
from pipelines.ecg.network import Weights

SEED = 0
FIRST_STEPS = 6000
SHARES = {"mitdb": 0.36, "icu": 0.14, "tele": 0.14, "ludb": 0.08}


def fit(data: Path, out: Path, steps: int) -> None:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    torch.manual_seed(SEED)
    rng = np.random.default_rng(SEED)
    sets = {name: corpus.labelled_records(data, name) for name in SHARES}
    noises = corpus.noise_records(data)
    noises["em"] = noises["em"][:, : -corpus.KEPT_BACK_NOISE_S * corpus.RATE_HZ]
    groups = [(share, sets[name]) for name, share in SHARES.items()]
    groups.append((0.17, [synthetic_record(rng) for _ in range(5000)]))
    groups.append((0.03, [paced_copy(record, rng) for record in 5 * sets["mitdb"] + sets["ludb"]]))
    examples = Examples(groups, noises, artefacts.recorded(sets["tele"]), rng)
    model = Model()

    def report(line: str) -> None:
        print(line, flush=True)
        np.savez_compressed(out, **model.arrays())

    train(model, examples, FIRST_STEPS, 0.01, report)
    teacher = Weights(model.arrays())
    groups.append((0.11, teaching.monitor_records(teacher, data)))
    groups.append((0.025, teaching.ventricular_records(teacher, data)))
    report(f"records in each group: {[len(records) for _, records in groups]}")
    train(model, examples, steps, 0.005, report)
    report("done")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--steps", type=int, default=90_000)
    arguments = parser.parse_args()
    fit(arguments.recordings, arguments.out, arguments.steps)
