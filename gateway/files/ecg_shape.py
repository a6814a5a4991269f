"""Whether a stretch of signal has the shape of an ECG, judged without names, units or gain.

The beat detector cannot say, since it is made to find beats in whatever it is given. An ECG has
short, steep complexes that stand out, are alike, return to where they began, and keep coming.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy  # its parts load on first use; they take a second, and most files need none

from pipelines.signals import Floats

WINDOW_S = 10.0
LOWEST_RATE_HZ = 45.0

_FEWEST_COMPLEXES = 4
_FEWEST_LEVELS = 12  # a marker or a calibration pulse has fewer
_ALIKE = 0.85


class Shape(NamedTuple):
    """A noisy ECG, a flat line and a mere moment have neither: they tell nothing."""

    bpm: float | None = None  # how often its QRS complexes come, if it plainly has them
    is_other: bool = False  # nothing steep stands out, as in a pulse wave, breathing or an EEG


def shape_of(values: Floats, rate_hz: float) -> Shape:
    if rate_hz < LOWEST_RATE_HZ or len(values) < 2 * rate_hz:
        return Shape()
    if len(np.unique(values)) < _FEWEST_LEVELS:
        return Shape()
    thinning = max(1, int(rate_hz // 200))
    values = values[: len(values) // thinning * thinning].reshape(-1, thinning).mean(axis=1)
    rate_hz /= thinning
    centred = values - values.mean()
    band, whole = (scipy.signal.sosfiltfilt(_band_pass(low, rate_hz), centred) for low in (10, 1))
    size = np.sqrt(np.abs(scipy.ndimage.uniform_filter1d(band**2, max(2, round(0.06 * rate_hz)))))
    reach = round(0.12 * rate_hz)
    inner = size[reach:-reach]
    peaks, _ = scipy.signal.find_peaks(
        inner, 0.4 * np.quantile(inner, 0.98), distance=0.22 * rate_hz
    )
    if len(peaks) < _FEWEST_COMPLEXES:
        return Shape(is_other=bool(np.ptp(band) < 0.1 * np.ptp(whole)))
    peaks += reach
    around = peaks[:, None] + np.arange(-reach, reach + 1)
    steps_s, raw = np.diff(peaks) / rate_hz, values[around]
    steepness = np.median(np.ptp(band[around], axis=1) / np.ptp(whole[around], axis=1))
    usual = np.quantile(size, 0.4)
    if steepness < 0.15 or np.quantile(inner, 0.98) < 2.8 * usual:
        return Shape(is_other=True)
    is_ecg = (
        steepness > 0.2
        and np.median(size[peaks]) > 2.5 * usual
        and np.median(np.abs(raw[:, -1] - raw[:, 0])) < 0.7 * np.median(np.ptp(raw, axis=1))
        and steps_s.sum() > 0.5 * len(values) / rate_hz
        and steps_s.max() < 4 * np.median(steps_s)
        and _likeness(whole[around]) > _ALIKE
    )
    return Shape(60 / float(np.median(steps_s)) if is_ecg else None)


@lru_cache(maxsize=16)
def _band_pass(low_hz: float, rate_hz: float) -> Floats:
    edges_hz = low_hz, min(25, 0.45 * rate_hz)
    return np.asarray(scipy.signal.butter(3, edges_hz, "bandpass", fs=rate_hz, output="sos"))


def _likeness(complexes: Floats) -> float:
    """How well most complexes match a third of the others, so that a second shape does no harm."""
    pairs = np.asarray(np.corrcoef(complexes))[~np.eye(len(complexes), dtype=bool)]
    return float(np.median(np.quantile(pairs.reshape(len(complexes), -1), 0.67, axis=1)))
