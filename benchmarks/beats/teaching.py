"""Lets a first network label the recordings that have no beat labels, for the second to learn.

Only beats of which it is sure, in an even rhythm, are kept. They add little that is hard, but
hundreds of hearts, which then meet the same noise and distortions as the labelled ones.
"""

from pathlib import Path

import numpy as np
from scipy import ndimage

from benchmarks.beats import corpus
from benchmarks.beats.corpus import RATE_HZ, UNLABELLED, VENTRICULAR, Record, Spans
from pipelines.ecg.conditioning import Singles
from pipelines.ecg.listener import Listener
from pipelines.ecg.network import Weights
from pipelines.signals import Channel, Floats, Kind

LEAD = Channel("ecg", Kind.ECG, "mV", 0.002)
LONGEST_EPISODE_S = 90


def _sure_beats(weights: Weights, leads: Singles) -> tuple[Floats, Spans, float]:
    """The beats, the spans where they are in doubt, and the share of time that is left."""
    listener = Listener(weights, RATE_HZ, [LEAD] * len(leads), with_trunk=True)
    listener.feed(leads.T.astype(np.float64))
    hills = [(listener.input_position(at) / RATE_HZ, p) for _, at, p in listener.hills(0.2)]
    if len(hills) < 8:
        return np.zeros(0), [(0, np.inf)], 0.0
    times_s, chances = np.array(hills).T
    rr_s = np.diff(times_s)
    sure = (np.minimum(chances[1:], chances[:-1]) > 0.75) & (rr_s > 0.22)
    sure &= rr_s < 1.6 * ndimage.median_filter(rr_s, 15)
    unsure = [
        (a - 0.1, b + 0.1) for a, b in zip(times_s[:-1][~sure], times_s[1:][~sure], strict=True)
    ]
    unsure += [(0, times_s[0]), (times_s[-1], np.inf)]
    return times_s, unsure, float(rr_s[sure].sum() * RATE_HZ / leads.shape[1])


def monitor_records(weights: Weights, data: Path) -> list[Record]:
    records = []
    for path, facts in corpus.listed(data / "alarms", "fit"):
        leads = corpus.read_leads(path)
        beats_s, unsure, share = _sure_beats(weights, leads)
        if share > 0.75:
            kinds = corpus.steady_kinds(beats_s)
            if facts["true"] and facts["alarm"].startswith("ventricular"):
                kinds[:] = UNLABELLED
            elif facts["true"] and facts["alarm"] == "tachycardia":
                kinds[:] = corpus.NORMAL
            records.append(Record(f"alarms/{path.name}", leads, beats_s, kinds, unsure))
    return records


def ventricular_records(weights: Weights, data: Path) -> list[Record]:
    """Tachycardia, whose beats are ventricular, and fibrillation, which must not pass for noise."""
    records = []
    for path, _ in corpus.listed(data / "vfdb", "fit"):
        leads = corpus.read_leads(path)
        for start_s, end_s, rhythm in corpus.read_rhythms(path):
            if end_s - start_s < 10 or rhythm not in ("VT", "VFL", "VF", "VFIB"):
                continue
            end_s = min(end_s, start_s + LONGEST_EPISODE_S)
            episode = leads[:, round(start_s * RATE_HZ) : round(end_s * RATE_HZ)]
            beats_s, unsure, _ = _sure_beats(weights, episode)
            if rhythm != "VT":
                beats_s, unsure = np.zeros(0), [(-np.inf, np.inf)]
            kinds = np.full(len(beats_s), VENTRICULAR)
            records.append(Record(f"vfdb/{path.name}", episode, beats_s, kinds, unsure, True))
    return records
