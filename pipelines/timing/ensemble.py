"""The `tracked` method: points found on a running average, then followed beat by beat.

The average says which wave is which, where one noisy beat cannot. Each beat is then measured on
its own, and nothing is smoothed from beat to beat. While beats keep fitting, the same waves are
followed even if their neighbours outgrow them. When beats stop fitting, the average starts anew.
"""

import math
from collections import deque
from statistics import median
from typing import NamedTuple

import numpy as np

from pipelines.signals import Floats
from pipelines.timing import alignment
from pipelines.timing.intervals import Points, Reason
from pipelines.timing.landmarks import Sites, Usual, locate
from pipelines.timing.segments import to_index
from pipelines.timing.templates import Templates

_MIN_BEATS = 12
_MAX_BEATS = 24
_MAX_AGE_S = 90.0
_REFRESH_BEATS = 6
_LOST_AFTER = 5  # misfits among the last _REFRESH_BEATS beats
_LOUD = 2.5  # times the usual RMS: the sensor was knocked
_TOO_LOUD_TO_AVERAGE = 1.6
# The share of a beat's power that all beats have in common, beyond what chance gives.
_MIN_SHARED_EACH = 0.1  # near AO, and near AC
_MIN_SHARED_MEAN = 0.38
_MIN_CONTRAST = 1.5  # between the average near AO and its quietest stretch; hum has none


class _Member(NamedTuple):
    time_s: float
    rr_ms: float
    rms: float
    rows: Floats


class Ensemble:
    """The last beats, each a row of ECG and a row for each sensor."""

    def __init__(self, sites: Sites, usual: Usual | None = None) -> None:
        self._sites, self._usual = sites, usual
        self._beats: deque[_Member] = deque(maxlen=_MAX_BEATS)
        self._misfits: deque[bool] = deque(maxlen=_REFRESH_BEATS)
        self._since_refresh = 0
        self._templates: Templates | None = None
        self._usual_rms = math.inf
        self.rr_ms = 1000.0

    @property
    def ready(self) -> bool:
        """If not, more beats would make the first choice of waves safer."""
        return self._templates is not None or len(self._beats) == _MAX_BEATS

    def add(self, time_s: float, rr_ms: float | None, beat: Floats) -> None:
        while self._beats and self._beats[0].time_s < time_s - _MAX_AGE_S:
            self._beats.popleft()
        if len(self._beats) < _MIN_BEATS or sum(self._misfits) >= _LOST_AFTER:
            if self._templates:
                self._beats.clear()
            self._templates = None
            self._misfits.clear()
        self._beats.append(_Member(time_s, rr_ms or self.rr_ms, self._rms(beat), beat))
        self._since_refresh += 1

    def measure(self, beat: Floats) -> Points | Reason:
        if len(self._beats) < _MIN_BEATS:
            return Reason.LEARNING
        if self._since_refresh >= _REFRESH_BEATS:
            self._since_refresh = 0
            self._refresh()
        if self._rms(beat) > _LOUD * self._usual_rms:
            return Reason.MOTION
        if self._templates is None:
            return Reason.NO_PATTERN
        points = self._templates.find(beat)
        self._misfits.append(points is None)
        return points or Reason.UNLIKE

    def _rms(self, beat: Floats) -> float:
        systole = beat[self._sites.aortic, to_index(-40) : to_index(440)]
        return math.sqrt(systole @ systole / len(systole))

    def _refresh(self) -> None:
        self.rr_ms = median(beat.rr_ms for beat in self._beats)
        self._usual_rms = median(beat.rms for beat in self._beats)
        loudest = _TOO_LOUD_TO_AVERAGE * self._usual_rms
        beats = np.array([beat.rows for beat in self._beats if beat.rms <= loudest])
        # An ectopic beat that nobody labelled would bend the average's Q.
        qrs = beats[:, 0, to_index(-80) : to_index(80)]
        misfit = np.abs(qrs - qrs.mean(axis=0)).sum(axis=1)
        beats = beats[misfit <= 3 * median(misfit.tolist())]
        alignment.line_up(beats, self._sites.aortic, self.rr_ms)
        average = beats.mean(axis=0)
        followed, self._templates = self._templates is not None, None
        points = locate(average, self._sites, self.rr_ms, self._usual, followed)
        if points is None:
            return
        aortic = self._sites.aortic
        likeness = _likeness(beats[:, aortic], points.ao), _likeness(beats[:, aortic], points.ac)
        if _is_a_pattern(likeness, len(beats)) and _is_a_burst(average[aortic], points.ao):
            self._templates = Templates(average, points, self._sites, likeness)
            ret_ms = None if points.peak_ejection is None else points.peak_ejection - points.ao
            self._usual = Usual(points.ao - points.q, points.ac - points.ao, ret_ms)


def _likeness(beats: Floats, at_ms: float) -> float:
    return alignment.likeness(beats[:, to_index(at_ms - 30) : to_index(at_ms + 60)])


def _is_a_pattern(likeness: tuple[float, float], beats: int) -> bool:
    """Whether the vibration at AO and at AC comes back with every beat."""
    shares = [max(0.0, each) ** 2 - 1 / beats for each in likeness]
    return min(shares) > _MIN_SHARED_EACH and sum(shares) / 2 > _MIN_SHARED_MEAN


def _is_a_burst(wave: Floats, at_ms: float) -> bool:
    power = wave * wave
    quietest = power[to_index(-160) : to_index(560)].reshape(9, -1).mean(axis=1).min()
    burst = power[to_index(at_ms - 20) : to_index(at_ms + 60)].mean()
    return bool(burst > _MIN_CONTRAST**2 * quietest)
