"""The few things that the default stages would take from scipy, on numpy alone.

Importing scipy for them would double the daemon's memory and the time that it takes to start.
"""

from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from pipelines.signals import Floats

# A cubic B-spline's weights are the samples under powers of this, which die away within its reach.
_SPLINE_POLE = 3**0.5 - 2
_SPLINE_REACH = 32


def moving_median(values: Floats, length: int) -> Floats:
    """Over an odd `length` around each value, mirrored at the ends."""
    if not len(values):
        return values
    windows = sliding_window_view(np.pad(values, length // 2, "reflect"), length)
    return np.partition(windows, length // 2)[:, length // 2]


def moving_mean(values: Floats, length: int) -> Floats:
    """Over `length` around each value, with zeros beyond the ends."""
    padded = np.pad(values, (length // 2, (length - 1) // 2))
    changes = np.concatenate([padded[:length], padded[length:] - padded[:-length]])
    return changes.cumsum()[length - 1 :] / length


def even_spline(values: Floats, places: Floats) -> Floats:
    """The cubic spline through `values`, at fractional indices. The end values go on for ever."""
    ends = np.ones(2 * _SPLINE_REACH)
    weights = np.concatenate([ends * values[0], values, ends * values[-1]])
    for shift in (1, 2, 4, 8, 16):  # each doubles the powers that have been summed
        weights[shift:] += _SPLINE_POLE**shift * weights[:-shift]
        weights[:-shift] += _SPLINE_POLE**shift * weights[shift:]
    weights = weights[_SPLINE_REACH:-_SPLINE_REACH]
    whole = np.floor(places)
    after, index = places - whole, whole.astype(np.intp) + _SPLINE_REACH
    a, b, c, d = (weights.take(index + n, mode="clip") for n in range(-1, 3))
    squares = 3 * (a - 2 * b + c) + after * (d - a + 3 * (b - c))
    result: Floats = -_SPLINE_POLE * (a + 4 * b + c + after * (3 * (c - a) + after * squares))
    return result


def cubic_spline(knots: Floats, values: Floats, places: Floats) -> Floats:
    """The not-a-knot spline through four or more values at rising `knots`."""
    widths = np.diff(knots)
    chords = np.diff(values) / widths
    slopes = _knot_slopes(knots, widths, chords)
    bends = (slopes[:-1] + slopes[1:] - 2 * chords) / widths
    squares, cubes = (chords - slopes[:-1]) / widths - bends, bends / widths
    n = np.searchsorted(knots[1:-1], places, side="right")
    past = places - knots[n]
    result: Floats = (
        values[n] + slopes[n] * past + squares[n] * past**2 + cubes[n] * (past**2 * past)
    )
    return result


def _knot_slopes(knots: Floats, widths: Floats, chords: Floats) -> Floats:
    head, tail = knots[2] - knots[0], knots[-1] - knots[-3]
    first = (widths[0] + 2 * head) * widths[1] * chords[0] + widths[0] ** 2 * chords[1]
    last = widths[-1] ** 2 * chords[-2] + (2 * tail + widths[-1]) * widths[-2] * chords[-1]
    inner = 3 * (widths[1:] * chords[:-1] + widths[:-1] * chords[1:])
    return _solve_tridiagonal(
        np.r_[widths[1:], tail].tolist(),
        np.r_[widths[1], 2 * (widths[:-1] + widths[1:]), widths[-2]].tolist(),
        np.r_[head, widths[:-1]].tolist(),
        np.r_[first / head, inner, last / tail].tolist(),
    )


def _solve_tridiagonal(
    below: list[float], diagonal: list[float], above: list[float], sums: list[float]
) -> Floats:
    """Gaussian elimination, which swaps two rows where that gives the larger pivot."""
    above, rows = [*above, 0.0], []
    row = diagonal[0], above[0], 0.0, sums[0]
    for following in zip(below, diagonal[1:], above[1:], sums[1:], strict=True):
        pivot, other = (row, following) if abs(row[0]) >= abs(following[0]) else (following, row)
        share = other[0] / pivot[0]
        second, third, total = (other[n] - share * pivot[n] for n in (1, 2, 3))
        rows.append(pivot)
        row = second, third, 0.0, total
    found = [0.0, 0.0]
    for own, second, third, total in reversed([*rows, row]):
        found.append((total - second * found[-1] - third * found[-2]) / own)
    return np.array(found[:1:-1])


def cosine_spectrum(values: Floats | NDArray[np.float32], most: int) -> Floats:
    """The first terms of the type II cosine transform of the last axis. The first is the mean."""
    length = values.shape[-1]
    mirrored = np.concatenate([values, values[..., ::-1]], axis=-1, dtype=np.float64)
    spectrum = np.fft.rfft(mirrored, norm="forward")[..., : min(most, length)]
    return (spectrum * _half_step(length)[: spectrum.shape[-1]].conj()).real


def from_cosine_spectrum(spectrum: Floats, length: int) -> Floats:
    """The inverse, as `length` samples over the same time."""
    turned = spectrum * _half_step(length)[: spectrum.shape[-1]]
    return np.fft.irfft(turned, 2 * length, norm="forward")[..., :length]


@lru_cache(maxsize=16)
def _half_step(length: int) -> NDArray[np.complex128]:
    turns: NDArray[np.complex128] = np.exp(0.5j * np.pi / length * np.arange(length))
    return turns


def tops_of(wave: Floats) -> NDArray[np.intp]:
    return np.flatnonzero((wave[1:-1] > wave[:-2]) & (wave[1:-1] >= wave[2:])) + 1
