"""What a breath does to a beat: it turns the heart, and changes the path to the electrodes."""

import numpy as np

from pipelines.numerics import even_spline
from pipelines.signals import Floats

# The ECG is averaged over 20 ms, which cancels most hum, every 5 ms across the QRS complex.
_QRS_EDGES_S = np.arange(-0.07, 0.0701, 0.005)
_QRS_STEPS, _MEAN_S = 4, 0.02
# Before the complex, after it, and the T wave.
_LEVELS_S = np.array([[-0.10, -0.06], [0.07, 0.11], [0.20, 0.28]])
_EDGES_S = np.r_[_QRS_EDGES_S, _LEVELS_S.ravel()]
BEFORE_S, AFTER_S = 0.12, 0.3  # the signal needed around a beat


def shape_signs(lead: Floats, places: Floats, rate_hz: float) -> Floats:
    """A row for each beat at a fractional index of `lead`; NaN where a sample of it is NaN.

    The columns are the complex's height, steepest rise and fall, area and spread, the baseline,
    and the T wave's height. Means come from a spline through the running sum.
    """
    missing = np.flatnonzero(np.isnan(lead))
    total = np.nancumsum(lead) if len(missing) else lead.cumsum()
    sums = even_spline(total, places[:, None] - 0.5 + _EDGES_S * rate_hz)
    across, levels = sums[:, : len(_QRS_EDGES_S)], sums[:, len(_QRS_EDGES_S) :]
    qrs = (across[:, _QRS_STEPS:] - across[:, :-_QRS_STEPS]) / _MEAN_S
    before, after, wave = ((levels[:, 1::2] - levels[:, ::2]) / np.diff(_LEVELS_S)[:, 0]).T
    slopes, floor = np.diff(qrs), (before + after) / 2
    columns = [
        np.ptp(qrs, axis=1),
        slopes.max(axis=1),
        slopes.min(axis=1),
        qrs.mean(axis=1) - floor,
        qrs.std(axis=1),
        before,
        wave - floor,
    ]
    signs: Floats = np.array(columns).T
    holes = np.concatenate([[-1], missing, [len(lead)]])
    first = np.searchsorted(holes, places - BEFORE_S * rate_hz)
    signs[first != np.searchsorted(holes, places + AFTER_S * rate_hz)] = np.nan
    return signs


def without_sampling_ripple(signs: Floats, places: Floats) -> Floats:
    """Takes out what follows from where a beat falls between two samples.

    Under a steady pulse that place creeps round and round, and would pass for breathing.
    """
    whole = np.isfinite(signs[:, 0])
    if not whole.any():
        return signs
    turns = 2 * np.pi * np.outer(places, [1, 2, 3])
    phases = np.hstack([np.cos(turns), np.sin(turns)])
    phases -= phases[whole].mean(axis=0)
    middle = len(known := signs[whole]) // 2
    centred = known - np.sort(known, axis=0)[middle]
    most = 5 * np.sort(np.abs(centred), axis=0)[middle]
    moments = phases[whole].T @ phases[whole] + 0.1 * np.eye(phases.shape[1])
    ripple = np.linalg.solve(moments, phases[whole].T @ centred.clip(-most, most))
    cleaned: Floats = signs - phases @ ripple
    return cleaned
