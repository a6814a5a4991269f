"""The wearer's own QRS shapes: they time each beat finely, and show which beats are odd.

A beat is slid along each running template. Where it fits best gives its time to a fraction of a
sample, from the whole complex, so a notched or noisy peak does not make the intervals jitter.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pipelines.ecg.conditioning import BASELINE_SAMPLES
from pipelines.signals import Floats

BEFORE, AFTER = 10, 14  # samples of a template either side of its centre
WIDTH = BEFORE + AFTER + 1
SLIDE = 4  # how far a beat may be moved from where the network put it
PEAK_REACH = 1.5  # a peak further from the network's place is another part of a wide complex
SHAPES = 8

SURELY_USUAL = 0.95  # the correlation from which no other template is tried
SAME_SHAPE = 0.9  # the correlation from which a beat joins a template
TIMED_BY_USUAL = 0.8  # one template should time all the beats that it can
FADING, FADE_EVERY = 0.96, 4  # what is left of a template's weight after so many beats
SETTLED_BEATS = 12  # after these, a template learns from every fourth beat only

_LAGS = np.arange(WIDTH) - BEFORE
# Taking the baseline away moves a peak forward; this slope puts it back.
_TILT = math.exp(1 / BASELINE_SAMPLES)


@dataclass(slots=True)
class Shape:
    """What is known of the beats that made one template."""

    beats: int = 0
    weight: float = 0.0  # how many of the last hundred beats or so it had
    ventricular: float = 0.0  # mean of the network's probability
    earliness: float = 0.0  # mean
    proposed: float = 0.0  # where the network puts its beats on average, from the centre
    sharpness: float = 1.0
    peak: tuple[int, int] = (0, BEFORE)  # lead and sample
    peak_offset: float = 0.0  # from the centre, in samples

    @property
    def claim(self) -> float:
        """How well it passes for the wearer's normal beat: common, and not ventricular."""
        return self.weight * (1.03 - self.ventricular) ** 2


class Sighting(NamedTuple):
    """A stretch of signal round a likely beat."""

    wave: Floats  # (lead, WIDTH + 2 * SLIDE)
    weights: Floats  # (lead, WIDTH): how much each lead counts; 1 for a lone lead

    def slid(self) -> Floats:
        """A row a step, with one lead after another."""
        return self.wave.take(_slides(*self.wave.shape))


@cache
def _slides(leads: int, length: int) -> NDArray[np.intp]:
    places = np.arange(leads * length).reshape(leads, length)[:, : length - 2 * SLIDE]
    return np.add.outer(np.arange(2 * SLIDE + 1), places.ravel())


class Match(NamedTuple):
    offset: float  # of the R peak from the centre of the sighting, in samples
    own: Shape
    usual: Shape
    fit_to_usual: float  # correlation
    size_to_usual: float  # ratio


def _vertex(before: float, at: float, after: float) -> float:
    """Where the parabola through three values has its top."""
    bend = before - 2 * at + after
    return max(-1.0, min(1.0, 0.5 * (before - after) / bend)) if bend < 0 else 0.0


def _best_step(products: list[float]) -> tuple[int, float]:
    step = products.index(max(products))
    fraction = _vertex(*products[step - 1 : step + 2]) if 0 < step < 2 * SLIDE else 0.0
    return step, step - SLIDE + fraction


class Templates:
    def __init__(self, leads: int) -> None:
        self._waves = np.zeros((SHAPES, leads, WIDTH))
        self._shapes = [Shape() for _ in range(SHAPES)]
        self._usual = self._beats = 0
        self._misfit = self._shortfall = 0.3  # of recent beats: in shape and size, to the usual one

    def resemblance(self, sighting: Sighting) -> list[float]:
        """Correlation with, and size against, the usual shape and the likest other known one.

        Then how closely recent beats have kept to the usual one, which says what to expect.
        Slopes are compared, since a moving electrode disturbs them least.
        """
        wave, weights = sighting.wave, sighting.weights[:, :1]
        slid = Sighting(wave[:, 1:] - wave[:, :-1], weights).slid()
        slopes = self._waves[..., 1:] - self._waves[..., :-1]
        weighted = (slopes * weights).reshape(SHAPES, -1)
        products = np.dot(weighted, slid.T).max(axis=1).tolist()
        energies = (np.vecdot(weighted, slopes.reshape(SHAPES, -1)) + 1e-9).tolist()
        middle = slid[SLIDE].reshape(len(wave), -1)
        own = float(np.vdot(middle * weights, middle)) + 1e-9
        pairs = [
            (min(1.0, product / math.sqrt(energy * own)), math.log(max(0.05, product / energy)))
            if shape.weight > 1.5
            else (0.0, 0.0)
            for product, energy, shape in zip(products, energies, self._shapes, strict=True)
        ]
        usual = pairs.pop(self._usual)
        loudness = math.log(own / energies[self._usual]) / 4 if usual[0] else 0.0
        known = min(1.0, self._shapes[self._usual].weight / 10)
        of_late = [math.log(value + 0.02) / 2 + 1 for value in (self._misfit, self._shortfall)]
        return [*usual, *max(pairs), max(-2.0, min(2.0, loudness)), known, *of_late]

    def match(self, sighting: Sighting, ventricular: float, earliness: float) -> Match:
        """Compare a beat with the templates, and add it to one."""
        wave, weights = sighting
        own = self._usual
        usual, template = self._shapes[own], self._waves[own]
        if len(wave) == 1:  # the same sums as below, in a third of the time
            lead, shown = wave[0], template[0]
            products = np.correlate(lead, shown).tolist()
            step, offset = _best_step(products)
            lead = lead[step : step + WIDTH]
            energy, usual_energy = lead.dot(lead), shown.dot(shown)
        else:
            slid, weighted = sighting.slid(), (template * weights).ravel()
            products = slid.dot(weighted).tolist()
            step, offset = _best_step(products)
            energy = (slid[step] * weights.ravel()).dot(slid[step])
            usual_energy = weighted.dot(template.ravel())
        size, usual_size = math.sqrt(energy) + 1e-6, math.sqrt(usual_energy) + 1e-6
        fit = min(1.0, products[step] / (size * usual_size))
        timed_by_usual = offset + usual.peak_offset
        if not usual.beats:
            offset, fit, usual_size = 0.0, 1.0, size
        elif fit < SURELY_USUAL:
            own, offset = self._search(sighting, size, fit)
        shortfall = min(1.0, abs(1 - fit * size / usual_size))
        self._misfit += (1 - fit - self._misfit) / SETTLED_BEATS
        self._shortfall += (shortfall - self._shortfall) / SETTLED_BEATS
        shape = self._count(own, offset, ventricular, earliness)
        if shape.beats < SETTLED_BEATS or shape.beats % 4 == 0:
            self._learn(own, sighting, offset)
        if shape is not usual and shape.claim > 1.2 * usual.claim:
            self._usual = own
        if shape is not usual and fit > TIMED_BY_USUAL:
            return Match(timed_by_usual, shape, usual, fit, size / usual_size)
        return Match(offset + shape.peak_offset, shape, usual, fit, size / usual_size)

    def _search(self, sighting: Sighting, size: float, fit_to_usual: float) -> tuple[int, float]:
        """The template that a beat belongs to, a new one if need be, and how it lies on it."""
        weighted = (self._waves * sighting.weights).reshape(SHAPES, -1)
        products = weighted.dot(sighting.slid().T)
        energies = np.vecdot(weighted, self._waves.reshape(SHAPES, -1)) + 1e-12
        fits = (np.maximum.reduce(products, 1) / np.sqrt(energies)).tolist()
        best = max(fits)
        if best >= SAME_SHAPE * size:
            # The usual shape keeps the beats that fit it nearly as well as they fit a rarer one.
            keeps = fit_to_usual > max(SAME_SHAPE, best / size - 0.04)
            own = self._usual if keeps else fits.index(best)
            return own, _best_step(products[own].tolist())[1]
        shares = [shape.weight for shape in self._shapes]
        shares[self._usual] = math.inf
        rarest = shares.index(min(shares))
        self._shapes[rarest] = Shape()
        return rarest, 0.0

    def _count(self, own: int, offset: float, ventricular: float, earliness: float) -> Shape:
        self._beats += 1
        if self._beats % FADE_EVERY == 0:
            for other in self._shapes:
                other.weight *= FADING
        shape = self._shapes[own]
        shape.beats += 1
        shape.weight += 1
        rate = 1 / min(shape.beats, SETTLED_BEATS)
        shape.ventricular += rate * (ventricular - shape.ventricular)
        shape.proposed -= (offset + shape.proposed) / min(shape.beats, 64)
        shape.earliness += rate * (earliness - shape.earliness)
        return shape

    def _learn(self, own: int, sighting: Sighting, offset: float) -> None:
        shape, template = self._shapes[own], self._waves[own]
        # Aligned to a fraction of a sample, or the template's peak would wander.
        step = min(2 * SLIDE - 1, math.floor(SLIDE + offset))
        both = sighting.wave[:, step : step + WIDTH + 1]
        before, after = both[:, :-1], both[:, 1:]
        wave = before + (SLIDE + offset - step) * (after - before)
        template += (wave - template) / min(shape.beats, SETTLED_BEATS)
        if shape.beats <= 4 or shape.beats % 16 == 0:
            _describe(shape, template * np.sqrt(sighting.weights))


def _describe(shape: Shape, template: Floats) -> None:
    """Measure a template's sharpness, and find its R peak."""
    slopes = template[:, 1:] - template[:, :-1]
    energy = np.vdot(template, template)
    shape.sharpness = math.sqrt((np.vdot(slopes, slopes) + 1e-9) / (energy + 1e-9))
    heights = np.abs(template) * np.exp(-0.5 * ((_LAGS - shape.proposed) / 2.5) ** 2)
    heights[0] *= 2  # the first lead sets the time, unless it is poor
    lead, sample = divmod(int(heights.argmax()), WIDTH)
    # Between two peaks of like height, such as R and S, stay with the one chosen.
    if shape.beats > 2 and heights[lead, sample] < 1.5 * heights[shape.peak]:
        lead, sample = shape.peak
    values = (template[lead] * math.copysign(1, template[lead, sample])).tolist()
    sample = max(1, min(WIDTH - 2, sample))
    while sample < WIDTH - 2 and values[sample + 1] * _TILT > values[sample]:
        sample += 1
    while sample > 1 and values[sample - 1] / _TILT > values[sample]:
        sample -= 1
    fraction = _vertex(values[sample - 1] / _TILT, values[sample], values[sample + 1] * _TILT)
    shape.peak = (lead, sample)
    away = sample - BEFORE + fraction - shape.proposed
    shape.peak_offset = shape.proposed + max(-PEAK_REACH, min(PEAK_REACH, away))
