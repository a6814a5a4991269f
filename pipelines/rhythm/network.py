"""Runs a small convolutional network over one window at a time.

Windows are never batched, so the arithmetic does not depend on how the signal was cut.
benchmarks/rhythm/torch_network.py builds the same layers from the same description.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from importlib.resources import files

import numpy as np
from numpy.typing import NDArray

Singles = NDArray[np.float32]


@dataclass(frozen=True, slots=True)
class Layer:
    """A zero-padded convolution and a ReLU, added to its input where the two have one shape."""

    inputs: int
    outputs: int
    taps: int
    stride: int = 1
    dilation: int = 1
    linear: bool = False  # no ReLU: the layer that gives log odds

    @property
    def padding(self) -> int:
        return (self.dilation * (self.taps - 1) + 1 - self.stride) // 2

    @property
    def residual(self) -> bool:
        return self.inputs == self.outputs and self.stride == 1


class Network:
    def __init__(self, name: str, layers: Sequence[Layer], weights: Mapping[str, Singles]) -> None:
        self._steps = [
            (layer, weights[f"{name}{i}_kernel"], weights[f"{name}{i}_bias"])
            for i, layer in enumerate(layers)
        ]

    def __call__(self, values: Singles) -> Singles:
        """A row a time step and a column a feature, in and out."""
        for layer, kernel, bias in self._steps:
            padded = np.zeros((len(values) + 1, layer.inputs), np.float32)
            padded[:-1] = values
            rows = _rows(layer, len(values))
            result = padded.take(rows, axis=0).reshape(len(rows), -1) @ kernel
            result += bias
            if not layer.linear:
                np.maximum(result, 0, out=result)
            values = values + result if layer.residual else result
        return values


@lru_cache(maxsize=256)
def _rows(layer: Layer, length: int) -> NDArray[np.intp]:
    """The input rows under each output row; `length` stands for the padding."""
    starts = np.arange(length // layer.stride) * layer.stride - layer.padding
    rows = starts[:, None] + np.arange(layer.taps) * layer.dilation
    return np.where((rows < 0) | (rows >= length), length, rows)


@cache
def load_weights(file_name: str) -> Mapping[str, Singles]:
    with (files("pipelines.rhythm") / file_name).open("rb") as file, np.load(file) as arrays:
        return {name: arrays[name].astype(np.float32) for name in arrays}
