"""Interval series, and ways to feed them and ready-made findings to the heart-rate stages."""

from itertools import pairwise

import numpy as np

from pipelines.catalog import stage_class
from pipelines.findings import Beat, BeatLabel, Quality, Readings
from pipelines.pipeline import Pipeline
from pipelines.signals import Block, Channel, Gap, Kind, Stream
from pipelines.stage import Batch, Break, Context, Samples
from tests.support.stages import only, plan

RR = Stream("rr", None, (Channel("rr", Kind.RR, "ms", 0.001),))
ECG = Stream("ecg", 100, (Channel("a", Kind.ECG, "mV"), Channel("b", Kind.ECG, "mV")))


def modulated(duration_s, mean_ms=800, waves=((0.1, 30), (0.25, 20))):
    """Intervals that follow sinusoids, each given as (Hz, amplitude in ms)."""
    time_s, intervals = 0.0, []
    while time_s < duration_s:
        rr_ms = mean_ms
        for _ in range(5):  # an interval has the waves' value at its own end
            end_s = time_s + rr_ms / 1000
            rr_ms = mean_ms + sum(size * np.sin(2 * np.pi * hz * end_s) for hz, size in waves)
        intervals.append(rr_ms)
        time_s += rr_ms / 1000
    return np.array(intervals)


def run_rr(*parts, chunk=10_000, **settings):
    """Each part is a series of intervals in ms, or a gap as (cause, seconds)."""
    pipeline = Pipeline(plan("intervals", "heart_rate", "hrv", **settings), Context((RR,)))
    found, index = [], 0
    for part in parts:
        if isinstance(part, tuple):
            found += pipeline.feed([Gap("rr", index, 0, *part)])
            continue
        counts = np.round(np.asarray(part) * 1000).astype(np.int32).reshape(-1, 1)
        for start in range(0, len(counts), chunk):
            found += pipeline.feed([Block("rr", index + start, counts[start : start + chunk])])
        index += len(counts)
    return found + pipeline.finish()


def beats_at(times_s, labels=None):
    return [
        Beat(
            known_s=time_s + 1,
            time_s=time_s,
            rr_ms=1000 * (time_s - times_s[at - 1]) if at else None,
            label=(labels or {}).get(at, BeatLabel.NORMAL),
            confidence=1,
        )
        for at, time_s in enumerate(times_s)
    ]


def quality_over(seconds, *states):
    return [
        Quality(known_s=second + 2, time_s=second, channel=channel.name, state=state, score=0.5)
        for second in seconds
        for channel, state in zip(ECG.channels, states, strict=True)
    ]


def run_stage(name, findings, end_s, step_s=1000, gaps=(), start_s=0):
    """One stage on an ECG source whose earlier stages found `findings`."""
    kind = stage_class(name)
    stage = kind(kind.Settings(), Context((ECG,)))
    findings = sorted(findings, key=lambda finding: finding.known_s)
    edges = sorted({*np.arange(start_s, end_s, step_s).tolist(), *np.ravel(gaps).tolist(), end_s})
    found, row = [], np.zeros((1, 2))
    for begin_s, until_s in pairwise(edges):
        missing = any(a <= begin_s < b for a, b in gaps)
        piece = (
            Break(ECG, begin_s, until_s, "lost") if missing else Samples(ECG, 0, row, row, begin_s)
        )
        known = [finding for finding in findings if begin_s <= finding.known_s < until_s]
        new = stage.feed(Batch([piece], known, until_s))
        assert all(begin_s <= finding.known_s < until_s for finding in new)
        found += new
    return [*found, *stage.feed(Batch([], [], end_s, final=True))]


def rates(findings):
    return [
        (readings.known_s, readings.values["heart_rate_bpm"])
        for readings in only(Readings, findings)
        if "heart_rate_bpm" in readings.values
    ]
