"""Judges one second of one ECG lead.

A still heart must not pass for a loose electrode. So noise is weighed against the height that
this lead's QRS had when it was last seen, and a quiet baseline stays `good` with no beat in it.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pipelines.findings import SignalState
from pipelines.signals import Channel, Counts, Floats

NOISY_RATIO = 0.16  # noise RMS over QRS height, from which beats are missed or made up
CLEAN_RATIO = 0.1
SURE_BEAT = 0.8
ASSUMED_HEIGHT_MV = 0.5  # until a beat has been seen
SMALLEST_HEIGHT_MV = 0.2
FLAT_SECONDS = 3  # a noiseless rhythm of 20 bpm lies still for two
RAIL_SHARE = 0.25
HUM_OVER_HEIGHT = 2.0
HUM_MEMORY_S = 3  # hum with a beat this recently seen in it is no loose electrode


class View(NamedTuple):
    noise: float
    peak: float
    beat: float


class Second(NamedTuple):
    """The counts of one lead, which may be fewer than a second's worth."""

    counts: Counts
    low: int
    high: int


@lru_cache(maxsize=16)
def _mains_waves(rate_hz: float) -> Floats:
    angles = 2 * np.pi * np.outer([50, 60], np.arange(math.ceil(rate_hz) + 1) / rate_hz)
    return np.stack([np.cos(angles), np.sin(angles)])


class LeadJudge:
    def __init__(self, channel: Channel, rate_hz: float) -> None:
        self._channel = channel
        self._rate_hz = rate_hz
        self._in_mv = channel.unit == "mV"
        self._height: float | None = None
        self._still_s = FLAT_SECONDS  # a lead that has never moved is flat at once
        self._beatless_s = HUM_MEMORY_S

    def judge(
        self, second: Second, following: Second | None, view: View | None
    ) -> tuple[SignalState, float]:
        self._still_s = self._still_s + 1 if second.low == second.high else 0
        plain_beat = view and view.beat > SURE_BEAT and view.noise < NOISY_RATIO * view.peak
        self._beatless_s = 0 if plain_beat else self._beatless_s + 1
        if self._saturated(second):
            return SignalState.SATURATED, 0.0
        stays_still = following is None or following.low == following.high
        if self._still_s and self._still_s + stays_still >= FLAT_SECONDS:
            return SignalState.FLAT, 0.0
        if self._beatless_s >= HUM_MEMORY_S and self._only_hum(second):
            return SignalState.LEAD_OFF, 0.0
        if view is None:
            return SignalState.GOOD, 0.5
        ratio = view.noise / self._height_now(view)
        state = SignalState.GOOD if ratio < NOISY_RATIO else SignalState.NOISY
        return state, round(1 / (1 + (ratio / NOISY_RATIO) ** 2), 2)

    def _saturated(self, second: Second) -> bool:
        counts, low, high = second
        if (rails := self._channel.rails) and (low <= rails[0] or high >= rails[1]):
            railed = np.count_nonzero((counts <= rails[0]) | (counts >= rails[1]))
            return bool(railed >= RAIL_SHARE * len(counts))
        # An amplifier may clip inside the converter's range: it then dwells at both extremes.
        if self._beatless_s and high - low > 64:
            dwell = min(np.count_nonzero(counts == low), np.count_nonzero(counts == high))
            return bool(dwell >= RAIL_SHARE * len(counts))
        return False

    def _only_hum(self, second: Second) -> bool:
        counts = second.counts - second.counts.mean()
        parts = _mains_waves(self._rate_hz)[..., : len(counts)] @ counts
        amplitude = 2 * float(np.hypot(*parts).max()) / len(counts)
        height = self._height or (ASSUMED_HEIGHT_MV if self._in_mv else 0.0)
        huge = amplitude * abs(self._channel.scale) > HUM_OVER_HEIGHT * height
        return huge and amplitude > float(counts.std())

    def _height_now(self, view: View) -> float:
        if view.beat > SURE_BEAT and view.peak > 0:
            rate = 0.25 if view.noise < CLEAN_RATIO * view.peak else 0.03
            height = self._height or view.peak
            self._height = height * math.pow(view.peak / height, rate)
            return self._height
        if self._in_mv:
            return max(self._height or ASSUMED_HEIGHT_MV, SMALLEST_HEIGHT_MV)
        return self._height or max(view.peak, abs(self._channel.scale))
