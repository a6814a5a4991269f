"""Finds the moment of a period's lowest or highest heart rate."""

import numpy as np

from gateway.history.sources import findings_of
from gateway.history.stints import Who
from gateway.history.trends import HEART_RATE, Trends
from gateway.store.reader import Reader
from gateway.system.periods import Period
from pipelines.findings import Beat

SIGNS = {"min_bpm": 1, "max_bpm": -1}
_RATE_BEATS = 8  # the heart rate's usual span


def extreme_at(reader: Reader, who: Who, period: Period, column: str, bpm: float) -> float:
    """`bpm` is that column's value over the whole period."""
    sign = SIGNS[column]
    around = period
    while True:  # narrow it down to a minute
        trends = Trends(reader, who, around)
        series = trends.series(HEART_RATE)
        if not series.has(column):
            break
        step = int(np.nanargmin(sign * series.columns[column]))
        around = Period(*series.edges[step : step + 2].tolist())
        if trends.step_s(HEART_RATE) == HEART_RATE.shortest_step_s:
            break
    # That minute's row may begin 30 s early, and its first rate rests on earlier beats.
    start, end = (
        max(around.start - 40, period.start),
        min(around.end + 30, period.end),
    )
    beats = [b for b in findings_of(reader, who, Beat, Period(start, end)) if b["rr_ms"]]
    if len(beats) < _RATE_BEATS:
        return (around.start + around.end) / 2
    runs = np.lib.stride_tricks.sliding_window_view([b["rr_ms"] for b in beats], _RATE_BEATS)
    trimmed_ms = np.sort(runs)[:, 1:-1].mean(axis=1)
    closest = int(np.argmin(np.abs(60_000 / trimmed_ms - bpm)))
    return float(beats[closest + _RATE_BEATS // 2]["time_s"])
