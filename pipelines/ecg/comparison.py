"""Measures beats against the wearer's usual one and against their neighbours.

A beat from another spot of the atria differs from the usual one in little but its P wave, and in
atrial fibrillation no P wave repeats. Both are small, so each difference is weighed against the
scatter of the wearer's other beats.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pipelines.ecg.conditioning import Singles
from pipelines.ecg.detector import PORTRAIT_REACH, Portrait
from pipelines.ecg.labels import EARLINESS, OWN_IS_USUAL, VENTRICULAR_ODDS

REMEMBERED = 96  # beats that the usual one is drawn from
_WIDTH = 2 * PORTRAIT_REACH
_ZONE = 24  # samples
_ZONES, _MEASURES = 4, 9
DESCRIBED = 15
_FACTS = DESCRIBED + 3


def _picks(first: int, count: int, step: int) -> Singles:
    """A matrix that takes means of `step` samples, counted from the R peak."""
    rows = np.eye(_WIDTH, dtype=np.float32)[:, PORTRAIT_REACH + first :][:, : count * step]
    means: Singles = rows.reshape(_WIDTH, count, step).mean(axis=2)
    return means


def _levelled(picks: Singles) -> Singles:
    """Without the straight line that fits best, which is mostly the baseline."""
    line = np.vander(np.arange(picks.shape[1]), 2)
    return (picks - picks @ line @ np.linalg.pinv(line)).astype(np.float32)


_TO_ZONES = np.hstack(
    [
        _levelled(_picks(-30, _ZONE, 1)),  # the P wave
        _levelled(_picks(-29, _ZONE, 1) - _picks(-32, _ZONE, 1)),  # its slopes, which no T hides
        _picks(-10, _ZONE, 1),  # the QRS complex
        _levelled(_picks(16, _ZONE, 1)),  # the T wave
    ]
)
_SUM_ZONES = np.eye(_ZONES, dtype=np.float32).repeat(_ZONE, axis=0)
# The outline magnifies what comes before the QRS complex.
_TO_OUTLINE = np.hstack(
    [8 * _levelled(_picks(-41, 18, 2)), _picks(-8, 18, 1), 2 * _picks(10, 10, 3)]
)
OUTLINES = 2 * _TO_OUTLINE.shape[1]  # the last columns
COLUMNS = _FACTS + _ZONES * _MEASURES + OUTLINES


class Portraits(NamedTuple):
    """What is compared of some beats, each with a row."""

    wave: Singles  # (beat, lead, sample), with the R peak exactly on a sample
    trust: Singles  # (beat, lead)
    facts: Singles  # (beat, lead, column): the first columns of a comparison
    oddness: Singles
    chance: Singles

    @classmethod
    def of(cls, portraits: Iterable[Portrait]) -> "Portraits":
        fields = [np.array(field, np.float32) for field in zip(*portraits, strict=True)]
        if not fields:
            return cls._make(np.zeros(0, np.float32) for _ in cls._fields)
        wave, late, by_lead, description, chance = fields
        by_lead = by_lead.reshape(len(wave), 3, -1)
        facts = np.empty((*wave.shape[:2], _FACTS), np.float32)
        facts[..., :DESCRIBED] = description[:, None]
        facts[..., DESCRIBED] = 4 * (1 - chance[:, None])
        facts[..., DESCRIBED + 1 :] = np.tanh(by_lead[:, 1:] / 3).swapaxes(1, 2)
        oddness = description[:, EARLINESS] + description[:, VENTRICULAR_ODDS]
        oddness -= 2 * description[:, OWN_IS_USUAL]
        wave = wave[..., :-1] + late[:, None, None] * (wave[..., 1:] - wave[..., :-1])
        return cls(wave, by_lead[:, 0], facts, oddness, chance)


def _middle(values: Singles) -> Singles:
    """Over the beats of each window, which are the last axis but one."""
    by_beat = values.swapaxes(-1, -2).copy()
    by_beat.sort()
    middle: Singles = by_beat[..., values.shape[-2] // 2]
    return middle


def compare(
    seen: Portraits, remembered: NDArray[np.intp], leads: NDArray[np.intp], count: int
) -> Singles:
    """(window, lead, beat, column), for the last `count` beats of each window.

    `remembered` and `leads` have a row a window: the places of its beats, and the leads to use.
    """
    length = remembered.shape[1]
    plainest = seen.oddness[remembered].argsort(kind="stable")[:, : length // 2 + 1]
    # The usual beat's place, and two earlier beats for the first to be compared with. At a start,
    # the first stands in for them.
    recent = remembered.take(np.arange(length - count - 3, length), axis=1, mode="clip")
    beats = np.concatenate([recent, remembered[:, :1] + plainest], axis=1)
    places = beats[:, None] * seen.wave.shape[1] + leads[..., None]
    stack = seen.wave.reshape(-1, _WIDTH).take(places.reshape(leads.size, -1), axis=0)
    usual = stack[:, 0] = _middle(stack[:, count + 3 :])
    peak = usual[np.arange(len(usual)), np.abs(usual).argmax(axis=1)]
    stack /= (peak + np.copysign(np.float32(1), peak))[:, None, None]
    outlines = np.arcsinh(2 * (stack[:, : count + 3] @ _TO_OUTLINE))
    rows = np.empty((leads.size, count, COLUMNS), np.float32)
    own = places.reshape(leads.size, -1)[:, 3 : count + 3]
    rows[..., :_FACTS] = seen.facts.reshape(-1, _FACTS).take(own, axis=0)
    rows[..., _FACTS:-OUTLINES] = _measures(stack @ _TO_ZONES, count)
    rows[..., -OUTLINES : -OUTLINES // 2] = outlines[:, 3:] - outlines[:, :1]
    rows[..., -OUTLINES // 2 :] = outlines[:, :1]
    return rows.reshape(*leads.shape, count, COLUMNS)


def _dots(one: Singles, other: Singles) -> Singles:
    """Zone by zone. `vecdot` takes four times as long over such short rows."""
    sums: Singles = np.matmul(one * other, _SUM_ZONES)
    return sums


def _sizes(zones: Singles) -> Singles:
    sizes: Singles = np.sqrt(_dots(zones, zones)) + np.float32(1e-3)
    return sizes


def _measures(zones: Singles, count: int) -> Singles:
    """From each window's usual beat, `count + 2` recent ones and the plain ones, to columns."""
    rest = zones[:, 1:] - zones[:, :1]
    shapes = zones[:, : count + 3]
    sizes, misfits = _sizes(shapes), _sizes(rest)
    scatter = _middle(misfits[:, count + 2 :])[:, None]
    result = np.empty((_MEASURES, len(zones), count, _ZONES), np.float32)
    for row, earlier in enumerate((slice(1), slice(2, -1), slice(1, -2))):
        result[row] = _dots(shapes[:, 3:], shapes[:, earlier]) / sizes[:, earlier]
    result[:3] = np.arctanh(0.98 / sizes[:, 3:] * result[:3])
    own = slice(2, count + 2)
    for row, earlier in enumerate((slice(1, count + 1), slice(count)), 3):
        both = misfits[:, own] * misfits[:, earlier]
        result[row] = _dots(rest[:, own], rest[:, earlier]) / both
    result[5] = misfits[:, own] / scatter
    result[6] = sizes[:, 3:] / sizes[:, :1]
    result[7] = sizes[:, :1] / scatter
    result[8] = 4 * sizes[:, :1]
    result[5:] = np.log(result[5:]).clip(-3, 3)
    return result.transpose(1, 2, 0, 3).reshape(len(zones), count, -1)
