"""How much a series of intervals looks like atrial fibrillation.

The network was fitted by benchmarks/rhythm/fit_atrial.py to the Long-Term AF Database (Petrutiu
et al. 2007) and the MIT-BIH Arrhythmia Database (Moody and Mark 2001), both from PhysioNet
(Goldberger et al. 2000) under ODC-By.
"""

from collections.abc import Mapping

import numpy as np

from pipelines.rhythm.network import Layer, Network, Singles
from pipelines.signals import Floats
from pipelines.weights import load_weights

WEIGHTS = "rhythm/irregularity.npz"
WINDOW = 96  # intervals
LAYERS = (
    Layer(4, 32, 5),
    Layer(32, 32, 3),
    Layer(32, 24, 4, stride=2),
    *(Layer(24, 24, 3, dilation=dilation) for dilation in (1, 2, 4, 8)),
    Layer(24, 1, 1, linear=True),
)


def features(rr_ms: Floats) -> Singles:
    """Each interval, and its steps from the two before: bigeminy has a small second step."""
    level = np.log(np.clip(rr_ms, 200, 3000) / 750)
    result = np.zeros((*level.shape, 4), np.float32)
    result[..., 0] = 2 * level
    result[..., 1] = 5 * (level - level.mean(axis=-1, keepdims=True))
    result[..., 1:, 2] = np.arcsinh((level[..., 1:] - level[..., :-1]) / 0.04)
    result[..., 2:, 3] = np.arcsinh((level[..., 2:] - level[..., :-2]) / 0.04)
    return result


class Irregularity:
    def __init__(self, weights: Mapping[str, Singles] | None = None) -> None:
        self._network = Network("intervals", LAYERS, weights or load_weights(WEIGHTS))

    def log_odds(self, rr_ms: Floats) -> Singles:
        """One value for each of at least two intervals."""
        pairs = self._network(features(rr_ms))[:, 0]
        return pairs.take(np.arange(len(rr_ms)) // 2, mode="clip")
