"""A network that reads a row of beats, and judges each by those before and after it.

It was fitted by benchmarks/beats/fit_kinds.py to PhysioNet recordings (Goldberger et al. 2000,
ODC-By) and others, which docs/accuracy.md credits one by one.
"""

from collections.abc import Mapping

import numpy as np

from pipelines.ecg.comparison import COLUMNS
from pipelines.rhythm.network import Layer, Network, Singles
from pipelines.signals import Floats

# Columns of its log odds.
SUPRAVENTRICULAR, VENTRICULAR, IN_RUN, FIBRILLATING = range(4)

WINDOW = 48  # beats
TIMINGS = 10
SHAPE_LAYERS = (Layer(COLUMNS, 48, 1), Layer(48, 24, 1))
NEAR_LAYERS = (Layer(24 + TIMINGS, 48, 3), Layer(48, 48, 3), Layer(48, 48, 3, dilation=2))
# These also get the window's mean of each feature.
FAR_LAYERS = (
    Layer(96, 40, 1),
    *(Layer(40, 40, 3, dilation=dilation) for dilation in (4, 1)),
    Layer(40, 4, 1, linear=True),
)


def timings(rr_ms: Floats) -> Singles:
    """From the interval before each beat, or NaN, along the last axis; a column a measure."""
    known = np.isfinite(rr_ms)
    level = np.log(np.clip(rr_ms, 200, 3000) / 750)
    ordered, count = np.sort(level, axis=-1), known.sum(axis=-1, keepdims=True)
    middle, long = (np.take_along_axis(ordered, count * n // 5, axis=-1) for n in (2, 4))
    result = np.zeros((*level.shape, TIMINGS), np.float32)
    result[..., 0] = 2 * level
    result[..., 1] = np.arcsinh((level - middle) / 0.08)
    result[..., 2] = np.arcsinh((level - long) / 0.08)
    for lag in (1, 2, 3):
        result[..., lag:, 2 + lag] = np.arcsinh((level[..., lag:] - level[..., :-lag]) / 0.04)
    result[..., 6:8] = np.abs(result[..., 3:5])
    result[..., 8] = known
    result[..., 9] = 1  # tells beats from the padding beyond the window
    result[np.isnan(result)] = 0
    return result


class Kinds:
    def __init__(self, weights: Mapping[str, Singles]) -> None:
        self._shape = Network("shape", SHAPE_LAYERS, weights)
        self._near = Network("near", NEAR_LAYERS, weights)
        self._far = Network("far", FAR_LAYERS, weights)

    def log_odds(self, compared: Singles, rr_ms: Floats) -> Singles:
        """Of a window or a stack of them. Those of several leads may share their `rr_ms`."""
        shapes = self._shape(compared)
        near = self._near(_beside(shapes, timings(rr_ms)))
        return self._far(_beside(near, near.mean(axis=-2, keepdims=True)))


def _beside(columns: Singles, shared: Singles) -> Singles:
    width = columns.shape[-1]
    both = np.empty((*columns.shape[:-1], width + shared.shape[-1]), np.float32)
    both[..., :width], both[..., width:] = columns, shared
    return both
