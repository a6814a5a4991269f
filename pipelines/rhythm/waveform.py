"""Where in a few seconds of ECG the ventricles run on their own, or fibrillate.

Each lead is encoded by itself; the mean and the maximum over the leads then go through layers
that see the whole window. So a clean lead can speak against an artefact in another, and any
number of leads fits.

The network was fitted by benchmarks/rhythm/fit_waveform.py to PhysioNet recordings (Goldberger
et al. 2000, ODC-By), which docs/accuracy.md credits one by one.
"""

from collections.abc import Mapping

import numpy as np

from pipelines.numerics import cosine_spectrum, from_cosine_spectrum
from pipelines.rhythm.network import Layer, Network, Singles
from pipelines.signals import Floats
from pipelines.weights import load_weights

WEIGHTS = "rhythm/waveform.npz"
FRAME_S = 0.2
FRAMES = 32
WINDOW_S = FRAMES * FRAME_S
POINTS = 512  # 80 Hz

LEAD_LAYERS = (
    Layer(1, 16, 8, stride=2),
    Layer(16, 24, 4, stride=2),
    Layer(24, 32, 4, stride=2),
    Layer(32, 32, 5),
)
JOINT_LAYERS = (
    Layer(64, 40, 2, stride=2),
    *(Layer(40, 40, 3, dilation=dilation) for dilation in (1, 2, 4, 8, 1)),
    Layer(40, 2, 1, linear=True),
)

_HZ = np.arange(POINTS) / (2 * WINDOW_S)
_PASS_BAND = (np.clip((_HZ - 0.4) / 0.8, 0, 1) * np.clip((40 - _HZ) / 10, 0, 1)).astype(np.float32)


def band_limited(leads: Floats | Singles) -> Singles:
    """A window at any rate, time along the last axis, as POINTS samples of 0.8 to 35 Hz.

    The cosine transform mirrors the window, so its edges do not ring.
    """
    spectrum = cosine_spectrum(leads - leads[..., :1], POINTS)
    passed = spectrum * _PASS_BAND[: spectrum.shape[-1]]
    return from_cosine_spectrum(passed, POINTS).astype(np.float32)


def normalised(leads: Singles) -> Singles:
    """Free of gain, and compressed so that one large artefact does not hide the beats."""
    size = np.sqrt(np.abs(leads)).mean(axis=-1, keepdims=True) ** 2
    result: Singles = np.arcsinh(leads / (2 * size + 1e-12))
    return result


class Waveform:
    def __init__(self) -> None:
        weights: Mapping[str, Singles] = load_weights(WEIGHTS)
        self._lead = Network("lead", LEAD_LAYERS, weights)
        self._joint = Network("joint", JOINT_LAYERS, weights)

    def log_odds(self, leads: Singles) -> Singles:
        """From `band_limited` leads, a row a frame: any ventricular rhythm, and fibrillation."""
        codes = self._lead(normalised(leads)[..., None])
        return self._joint(np.hstack([codes.mean(axis=0), codes.max(axis=0)]))
