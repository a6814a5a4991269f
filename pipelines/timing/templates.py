"""Measures one beat: the average's stretch around each point is slid along it to the best fit."""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from pipelines.signals import Floats
from pipelines.timing.intervals import Points
from pipelines.timing.landmarks import Sites, vertex
from pipelines.timing.segments import STEP_MS, to_index

_FAR_PENALTY = 0.4  # at the end of the reach, where the next wave of the ringing may fit as well


class _Search(NamedTuple):
    before_ms: float  # the stretch that is compared
    after_ms: float
    reach_ms: float  # how far from the average a beat's point may lie
    min_match: float  # correlation

    def among(self, likeness: float) -> "_Search":
        """Where beats are much alike, a loose fit is more likely noise than a beat."""
        return self._replace(min_match=max(self.min_match, likeness - 0.2))


_Q = _Search(30, 50, 24, 0.8)
_S = _Search(36, 24, 24, 0.7)
_MC = _Search(24, 28, 22, 0.7)
_AO = _Search(36, 56, 28, 0.6)
_EJECTION = _Search(30, 30, 24, 0.7)
_AC = _Search(46, 66, 40, 0.6)
_SECOND_SOUND = _Search(60, 80, 50, 0.7)
_STEADY = 0.75  # waves that are less alike than this let a beat's fit slip by a whole wave
_STEADY_SOUND = 0.7


class Likeness(NamedTuple):
    """How well the typical beat correlates with the average."""

    opening: float
    closure: float
    second_sound: float  # its loudness, whatever the phase of its waves

    @property
    def sound_is_steadier(self) -> bool:
        return self.closure < _STEADY and self.second_sound > max(self.closure, _STEADY_SOUND)


@cache
def _nearness(reach: int) -> Floats:
    return 1 - _FAR_PENALTY * np.linspace(-1, 1, 2 * reach + 1) ** 2


@cache
def _weights(length: int) -> Floats:
    weights = np.hanning(length + 2)[1:-1]
    result: Floats = weights / weights.sum()
    return result


class _Template:
    """The average's shape around one point, in one row of a beat."""

    def __init__(self, average: Floats, row: int, at_ms: float, search: _Search) -> None:
        wave = average[row]
        start, end = to_index(at_ms - search.before_ms), to_index(at_ms + search.after_ms) + 1
        start = max(start, 1)
        self.reach = min(round(search.reach_ms / STEP_MS), start, len(wave) - end)
        self._at_ms, self._min_match = at_ms, search.min_match
        self.searched = row, slice(start - self.reach, end + self.reach)
        self.weights = _weights(end - start)
        shape = wave[start:end] - wave[start:end].dot(self.weights)
        self.kernel = shape * self.weights
        self.rms = math.sqrt(shape.dot(self.kernel))

    def place(self, merits: list[float], match: list[float], rms: list[float]) -> float | None:
        """From each lag's figures to the point's time, or None if nothing resembles the average."""
        best = merits.index(max(merits))
        if not 0 < best < len(match) - 1:
            return None
        best = max((best - 1, best, best + 1), key=match.__getitem__)
        if not 0 < best < len(match) - 1 or match[best] <= self._min_match * self.rms:
            return None
        if not 0.3 < rms[best] / self.rms < 3:
            return None
        offset = min(1.0, max(-1.0, vertex(*match[best - 1 : best + 2])))
        return self._at_ms + (best + offset - self.reach) * STEP_MS


class Templates:
    def __init__(self, average: Floats, points: Points, sites: Sites, likeness: Likeness) -> None:
        closure = sites.aortic, _AC.among(likeness.closure)
        if sites.loudness is not None and likeness.sound_is_steadier:
            closure = sites.loudness, _SECOND_SOUND
        opening = sites.aortic, _AO.among(likeness.opening)
        ways = (0, _Q), (0, _S), (sites.mitral, _MC), opening, (sites.aortic, _EJECTION), closure
        self._templates = {
            name: _Template(average, row, at_ms, search)
            for name, at_ms, (row, search) in zip(points._fields, points, ways, strict=True)
            if at_ms is not None
        }
        # The lags of all the points lie in one row, so that they are weighed at once.
        lags = [(t.rms, _nearness(t.reach)) for t in self._templates.values()]
        self._rms = np.array([rms for rms, _ in lags]).repeat([len(near) for _, near in lags])
        self._nearness = np.concatenate([near for _, near in lags])

    def find(self, beat: Floats) -> Points | None:
        squares, templates = beat * beat, self._templates.values()
        sums = [np.correlate(beat[t.searched], t.weights) for t in templates]
        sums += [np.correlate(squares[t.searched], t.weights) for t in templates]
        sums += [np.correlate(beat[t.searched], t.kernel) for t in templates]
        means, powers, products = np.concatenate(sums).reshape(3, -1)
        spreads = np.sqrt(np.maximum(powers - means * means, 0)) + 1e-12
        matches = products / spreads
        # A faint ripple of the right shape must not beat the wave itself.
        merits = (matches * np.minimum(spreads, self._rms) * self._nearness).tolist()
        match, rms, start = matches.tolist(), spreads.tolist(), 0
        found: dict[str, Any] = dict.fromkeys(Points._fields)
        for name, template in self._templates.items():
            own = slice(start, start := start + 2 * template.reach + 1)
            found[name] = template.place(merits[own], match[own], rms[own])
        return None if None in (found["q"], found["ao"], found["ac"]) else Points(**found)
