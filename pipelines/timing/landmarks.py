"""Finds the points on an average beat.

As in the CHAMP rules, a valve event is the peak before a deep fall. Unlike there, the windows
follow the heart rate and reach as far as a failing heart needs, and the first fall that is nearly
as deep as the deepest is taken, because the chest rings on after each event.
"""

from itertools import pairwise
from statistics import median
from typing import NamedTuple

import numpy as np

from pipelines.signals import Floats
from pipelines.timing import sounds
from pipelines.timing.intervals import LVET_MS, PEP_MS, Points, Reason
from pipelines.timing.segments import GRID, R_INDEX, to_index, to_ms

_DEEP = 0.6  # of the deepest fall in the window
_STILL_DEEP = 0.5  # enough for the peak that was chosen before, so that near ties do not flip
_PROMINENT = 0.3
_VISIBLE = 0.12
_STILL_LOUD = 0.85
_SMALLEST_R = 0.25  # of the depth of S
SAME_PEAK_MS = 15.0
SOUND_MS = (40.0, 16.0)  # where AC may lie, before and after the second sound's loudest moment
_LAST_MS = to_ms(GRID) - 130  # leaves room to match a point before the segment tapers off


class Sites(NamedTuple):
    """The rows of a beat that hold each valve's sensor. Row 0 is the ECG."""

    mitral: int
    aortic: int
    tricuspid: int
    loudness: int | None = None  # of a single sensor, which has no other site to confirm it


class Usual(NamedTuple):
    """What was found before in this wearer."""

    pep_ms: float
    lvet_ms: float
    ret_ms: float | None = None


ONE_SENSOR = Sites(1, 1, 1, loudness=2)
VEST = Sites(1, 2, 3)


class _Peak(NamedTuple):
    ms: float
    fall: float


def vertex(before: float, at: float, after: float) -> float:
    """How far the top of the parabola through three samples lies from the middle one."""
    curvature = before - 2 * at + after
    return 0.5 * (before - after) / curvature if curvature else 0.0


def locate(
    average: Floats,
    sites: Sites,
    rr_ms: float,
    usual: Usual | None,
    followed: bool,
) -> Points | Reason:
    """`followed` says that beats have fitted ever since `usual` was found."""
    loud = None if sites.loudness is None else average[sites.loudness]
    q, s = _q_and_s(average[0])
    aortic = _peaks(average[sites.aortic], q, _LAST_MS)
    earliest, latest = q + PEP_MS[0] + 5, q + min(PEP_MS[1], 0.3 * rr_ms)
    mc = None
    if sites is VEST:
        mc = _first_deep(_peaks(average[sites.mitral], q, q + 120))
        earliest = max(earliest, mc.ms + 10) if mc else earliest
    openings = _within(aortic, earliest, latest)
    if loud is not None:
        openings = _fading(openings, loud, sounds.loudest_ms(loud, earliest, latest))
    unmoved = followed or _is_former_ejection(_first_deep(openings), q, usual)
    enough = _VISIBLE if unmoved and sites is not VEST else _STILL_DEEP
    ao = _first_deep(openings, q + usual.pep_ms if usual else None, enough)
    if ao is None:
        return Reason.NO_PATTERN
    if sites is not VEST:
        before = _visible(_within(aortic, q + 15, ao.ms - 10), ao)
        mc = before[-1] if before else None
    window_ms = closure_window(ao.ms, rr_ms)
    closures = _within(aortic, *window_ms)
    if loud is not None:
        systole_ms = max(546 - 2.1 * 60_000 / rr_ms, 0.55 * min(rr_ms, 500))  # Weissler's line
        heard_ms = sounds.second_sounds_ms(loud, (window_ms[0], window_ms[1] + 30), q + systole_ms)
        if len(heard_ms) != 1:
            return Reason.TOSS_UP if heard_ms else Reason.NO_PATTERN
        closures = _within(closures, heard_ms[0] - SOUND_MS[0], heard_ms[0] + SOUND_MS[1])
    ac = _confirmed_closure(closures, average[sites.tricuspid]) if sites is VEST else None
    ac = ac or _first_deep(closures, q + usual.pep_ms + usual.lvet_ms if usual else None, enough)
    if ac is None:
        return Reason.NO_PATTERN
    ejection = _visible(_within(aortic, ao.ms + 15, ao.ms + 110), ao)
    return Points(q, s, mc.ms if mc else None, ao.ms, ejection[0].ms if ejection else None, ac.ms)


def _fading(peaks: list[_Peak], loud: Floats, sound_ms: float) -> list[_Peak]:
    """After the first sound, a fall counts only as far as that sound lasts."""
    left = np.minimum(loud / (_STILL_LOUD * loud[to_index(sound_ms)] + 1e-30), 1) ** 2
    return [_Peak(p.ms, p.fall * left[to_index(max(p.ms, sound_ms))]) for p in peaks]


def _is_former_ejection(peak: _Peak | None, q_ms: float, usual: Usual | None) -> bool:
    """If so, the waves have changed in height, as with posture, and need not have moved."""
    if peak is None or usual is None or usual.ret_ms is None:
        return False
    return abs(peak.ms - q_ms - usual.pep_ms - usual.ret_ms) <= SAME_PEAK_MS / 2


def closure_window(ao_ms: float, rr_ms: float) -> tuple[float, float]:
    normal_lvet_ms = max(413 - 1.7 * 60_000 / rr_ms, 0.42 * min(rr_ms, 500))  # Weissler's line
    earliest = ao_ms + max(LVET_MS[0], 0.6 * normal_lvet_ms)
    return earliest, min(ao_ms + 1.2 * normal_lvet_ms + 60, rr_ms - 70, _LAST_MS)


def _confirmed_closure(aortic: list[_Peak], tricuspid: Floats) -> _Peak | None:
    """The tricuspid site hears the closure best, a moment after the aortic site shows it."""
    deepest = max((peak.fall for peak in aortic), default=0.0)
    prominent = [peak for peak in aortic if peak.fall >= _PROMINENT * deepest]
    if not prominent:
        return None
    heard = _first_deep(_peaks(tricuspid, prominent[0].ms - 4, prominent[-1].ms + 60))
    before = _within(prominent, heard.ms - 60, heard.ms + 4) if heard else []
    return before[-1] if before else None


def _q_and_s(ecg: Floats) -> tuple[float, float | None]:
    """Where the main wave's two flanks level off: the valleys, or the corners if it has none."""
    level = ecg - median(ecg[to_index(-120) : to_index(120)].tolist())
    # A detector may mark a deep S instead of R. Only a complex with no R to speak of is flipped.
    first, near = to_index(-50), level[to_index(-50) : to_index(30)]
    upright = level if near.max() >= -_SMALLEST_R * near.min() else -level
    top = first + int(upright[first : to_index(30)].argmax())
    reach = to_index(100) - R_INDEX
    back = _foot(upright[top - reach : top + 1][::-1])
    on = _foot(upright[top : top + reach + 1])
    return to_ms(top - (reach if back is None else back)), None if on is None else to_ms(top + on)


def _foot(flank: Floats) -> float | None:
    """Samples from the top of a wave to where its fall has all but ended."""
    fall = flank[:-1] - flank[1:]
    steepest = int(fall[: len(fall) * 2 // 3].argmax())
    level = 0.03 * fall[steepest]
    flat = np.flatnonzero(fall[steepest:] < level)
    if level <= 0 or not len(flat):
        return None
    end = steepest + int(flat[0])
    return float(end - 0.5 + (fall[end - 1] - level) / (fall[end - 1] - fall[end]))


def _peaks(wave: Floats, start_ms: float, end_ms: float) -> list[_Peak]:
    rising = wave[1:] > wave[:-1]
    turns = ((rising[1:] != rising[:-1]).nonzero()[0] + 1).tolist()
    values, first, last = wave.tolist(), to_index(start_ms) - 1, to_index(end_ms) + 1
    near = [
        _Peak(to_ms(top + vertex(*values[top - 1 : top + 2])), values[top] - values[bottom])
        for top, bottom in pairwise(turns)
        if first <= top <= last and values[top] > values[bottom]
    ]
    return _within(near, start_ms, end_ms)


def _within(peaks: list[_Peak], start_ms: float, end_ms: float) -> list[_Peak]:
    return [peak for peak in peaks if start_ms <= peak.ms <= end_ms]


def _visible(peaks: list[_Peak], beside: _Peak) -> list[_Peak]:
    return [peak for peak in peaks if peak.fall >= _VISIBLE * beside.fall]


def _first_deep(
    peaks: list[_Peak], usual_ms: float | None = None, enough: float = _STILL_DEEP
) -> _Peak | None:
    deepest = max((peak.fall for peak in peaks), default=0.0)
    if usual_ms is not None:
        near = _within(peaks, usual_ms - SAME_PEAK_MS, usual_ms + SAME_PEAK_MS)
        same = max(near, key=lambda peak: peak.fall, default=None)
        if same and same.fall >= enough * deepest:
            return same
    return next((peak for peak in peaks if peak.fall >= _DEEP * deepest), None)
