"""The waist band's feature: wavelet denoising, the derivative's energy, Gaussian smoothing.

Departures, beside those in `base`:

- The transform runs on overlapping frames of 1.9 s, every 0.32 s, with thresholds for each frame.
- Mains hum is filtered out before it, since its energy would bury a small complex.
- The Gaussian's published σ of 300 ms merges beats when jogging. It is a setting.
"""

from collections.abc import Sequence

import numpy as np
import pywt
from numpy.lib.stride_tricks import sliding_window_view
from pydantic import Field

from pipelines.ecg.published.base import PublishedDetector
from pipelines.ecg.published.peaks import Undelayed
from pipelines.signals import Channel, Floats
from pipelines.stage import StageSettings

SIGMA_MS = 20.0

_WAVELET = "sym6"
_LEVELS = 5
# In samples. The hop is a multiple of 2**_LEVELS, so that all frames share one dyadic grid.
_PAST, _HOP, _AHEAD = 288, 64, 32
_FRAME = _PAST + _HOP + _AHEAD
_MEDIAN_OF_NORMAL = 0.6745


def sure_thresholds(details: Floats, noise: Floats) -> Floats:
    """For each row, the soft threshold with the least of Stein's unbiased risk estimate."""
    count = details.shape[1]
    squares = np.sort(details**2, axis=1)
    below = np.arange(1, count + 1)
    risk = (count - 2 * below) * noise**2 + squares.cumsum(axis=1) + (count - below) * squares
    return np.sqrt(np.take_along_axis(squares, risk.argmin(axis=1)[:, None], axis=1))


def denoise(frames: Floats) -> Floats:
    approximation, *details = pywt.wavedec(frames, _WAVELET, level=_LEVELS)
    noise = np.median(np.abs(details[-1]), axis=1, keepdims=True) / _MEDIAN_OF_NORMAL
    kept = [np.sign(d) * np.maximum(np.abs(d) - sure_thresholds(d, noise), 0) for d in details]
    restored: Floats = pywt.waverec([np.zeros_like(approximation), *kept], _WAVELET)
    return restored


class EnergySettings(StageSettings):
    sigma_ms: float = Field(default=SIGMA_MS, ge=5, le=300)


class EnergyDetector(PublishedDetector):
    def __init__(self, settings: EnergySettings, rate_hz: float, leads: Sequence[Channel]) -> None:
        super().__init__(settings, rate_hz, leads)
        self._gaussian = self._smoother(settings.sigma_ms)
        # A wide Gaussian hides how far a peak stands out, so that is read from a narrow one.
        self._narrow = self._smoother(SIGMA_MS) if settings.sigma_ms > SIGMA_MS else None
        self._held: Floats = np.empty(0)

    def _features(self, ecg: Floats, smooth: Floats) -> tuple[Floats, ...]:
        if not len(self._held):
            self._held = np.repeat(smooth[:1], _PAST)
        self._held = np.concatenate([self._held, smooth])
        if len(self._held) < _FRAME:
            return np.empty(0), np.empty(0)
        frames = sliding_window_view(self._held, _FRAME)[::_HOP].copy()
        self._held = self._held[len(frames) * _HOP :]
        slopes = np.diff(denoise(frames)[:, _PAST - 1 : _PAST + _HOP])
        energy = slopes.ravel() ** 2
        smoothed = self._gaussian(energy)
        return smoothed, self._narrow(energy) if self._narrow else smoothed

    def _smoother(self, sigma_ms: float) -> Undelayed:
        sigma = sigma_ms / 1000 * self.work_hz
        kernel = np.exp(-0.5 * (np.arange(-round(3 * sigma), round(3 * sigma) + 1) / sigma) ** 2)
        return Undelayed(kernel / kernel.sum())

    def _needs(self, index: int) -> int:
        hops = (index + self._gaussian.delay) // _HOP + 1
        return hops * _HOP + _AHEAD - 1 + self._smooth.delay
