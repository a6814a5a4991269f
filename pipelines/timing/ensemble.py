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
from pipelines.timing import alignment, sounds
from pipelines.timing.intervals import Points, Reason
from pipelines.timing.landmarks import SAME_PEAK_MS, SOUND_MS, Sites, Usual, locate
from pipelines.timing.segments import to_index
from pipelines.timing.templates import Likeness, Templates

_MIN_BEATS = 12
_MAX_BEATS = 24
_MAX_AGE_S = 90.0
_REFRESH_BEATS = 6
_LOST_AFTER = 5  # misfits among the last _REFRESH_BEATS beats
_TOSS_UPS = 3
_LOUD = 2.5  # times the usual RMS: the sensor was knocked
_TOO_LOUD_TO_AVERAGE = 1.6
# The share of a beat's power that all beats have in common, beyond what chance gives.
_MIN_SHARED_EACH = 0.1  # near AO, and near AC
_MIN_SHARED_MEAN = 0.38
_MIN_CONTRAST = 1.5  # between the average near AO and its quietest stretch; hum has none
_USUAL_LEAD_MS = 12.0  # of AC over the second sound's loudest moment, in the `fit` records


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
        self._toss_ups: deque[bool] = deque(maxlen=2 * _TOSS_UPS)  # of the last refreshes
        self._since_refresh = 0
        self._templates: Templates | None = None
        self._lead_ms = _USUAL_LEAD_MS
        self._followed = False  # beats have fitted ever since `_usual` was found
        self._why_not = Reason.NO_PATTERN  # while there are none
        self._usual_rms = math.inf
        self.rr_ms = 1000.0

    def rows_of(self, ecg: Floats, sensors: Floats) -> Floats:
        loud = [] if self._sites.loudness is None else [sounds.loudness(sensors[0])[None]]
        return np.concatenate([ecg, sensors, *loud])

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
            self._templates, self._followed = None, False
            self._misfits.clear()
            self._why_not = Reason.NO_PATTERN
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
            return self._why_not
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
        if not (usual := misfit <= 3 * median(misfit.tolist())).all():
            beats = beats[usual]
        alignment.line_up(beats, self._sites.aortic, self.rr_ms)
        chosen = self._choose(beats)
        self._toss_ups.append(chosen is Reason.TOSS_UP)
        if sum(self._toss_ups) >= _TOSS_UPS:  # a choice that is clear only now and then is luck
            chosen = Reason.TOSS_UP
        if isinstance(chosen, Reason):
            self._templates, self._why_not = None, chosen
            return
        (self._templates, points), self._followed = chosen, True
        ret_ms = None if points.peak_ejection is None else points.peak_ejection - points.ao
        self._usual = Usual(points.ao - points.q, points.ac - points.ao, ret_ms)

    def _choose(self, beats: Floats) -> tuple[Templates, Points] | Reason:
        average, aortic, loudness = self._average(beats), self._sites.aortic, self._sites.loudness
        points = locate(average, self._sites, self.rr_ms, self._usual, self._followed)
        if isinstance(points, Reason):
            return points
        likeness = Likeness(
            _likeness(beats[:, aortic], points.ao),
            _likeness(beats[:, aortic], points.ac),
            0.0 if loudness is None else _swell_likeness(beats[:, loudness], points.ac),
        )
        if not (_is_a_pattern(likeness, len(beats)) and _is_a_burst(average[aortic], points.ao)):
            return Reason.NO_PATTERN
        if loudness is not None:
            if self._usual is None and not self._halves_agree(beats, points):
                return Reason.TOSS_UP
            points = self._held_to_the_sound(points, average[loudness], likeness)
        return Templates(average, points, self._sites, likeness), points

    def _held_to_the_sound(self, points: Points, loud: Floats, likeness: Likeness) -> Points:
        """A blurred average has no peak to trust, so AC keeps its last place within the sound."""
        sound_ms = sounds.loudest_ms(loud, points.ac - SOUND_MS[1], points.ac + SOUND_MS[0])
        if likeness.sound_is_steadier:
            return points._replace(ac=sound_ms - self._lead_ms)
        self._lead_ms = sound_ms - points.ac
        return points

    def _average(self, beats: Floats) -> Floats:
        average: Floats = beats.mean(axis=0)
        if (row := self._sites.loudness) is not None:
            average[row] = np.sort(beats[:, row], axis=0)[len(beats) // 2]  # a knock is loud too
        return average

    def _halves_agree(self, beats: Floats, points: Points) -> bool:
        """If odd and even beats choose different waves for AO, noise has made the choice."""
        for half in (beats[::2], beats[1::2]):
            own = locate(self._average(half), self._sites, self.rr_ms, None, followed=False)
            if isinstance(own, Points) and abs(own.ao - points.ao) > SAME_PEAK_MS:
                return False
        return True


def _swell_likeness(loud: Floats, at_ms: float) -> float:
    around = loud[:, to_index(at_ms - 80) : to_index(at_ms + 100)]
    return alignment.likeness(around - around.mean(axis=1, keepdims=True))


def _likeness(beats: Floats, at_ms: float) -> float:
    return alignment.likeness(beats[:, to_index(at_ms - 30) : to_index(at_ms + 60)])


def _is_a_pattern(likeness: Likeness, beats: int) -> bool:
    """Whether the vibration at AO and at AC comes back with every beat."""
    closure = likeness.second_sound if likeness.sound_is_steadier else likeness.closure
    shares = [max(0.0, each) ** 2 - 1 / beats for each in (likeness.opening, closure)]
    return min(shares) > _MIN_SHARED_EACH and sum(shares) / 2 > _MIN_SHARED_MEAN


def _is_a_burst(wave: Floats, at_ms: float) -> bool:
    power = wave * wave
    quietest = power[to_index(-160) : to_index(560)].reshape(9, -1).mean(axis=1).min()
    burst = power[to_index(at_ms - 20) : to_index(at_ms + 60)].mean()
    return bool(burst > _MIN_CONTRAST**2 * quietest)
