"""Runs a small convolutional network over a window, or a stack of them.

Each window has matrix products of its own, so no result depends on what it is stacked with.
benchmarks/rhythm/torch_network.py builds the same layers from the same description.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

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
        values = np.ascontiguousarray(values, np.float32)
        for layer, kernel, bias in self._steps:
            result = _under_taps(layer, values) @ kernel
            result += bias
            if not layer.linear:  # numpy is slower against a plain 0
                np.maximum(result, np.zeros(result.shape[-2:], np.float32), out=result)
            if layer.residual:
                result += values
            values = result
        return values


def _under_taps(layer: Layer, values: Singles) -> Singles:
    if layer.taps == layer.stride == 1:
        return values
    *stack, length, _ = values.shape
    padded = np.zeros((*stack, length + 1, layer.inputs), np.float32)
    padded[..., :-1, :] = values
    rows = _rows(layer, length)
    return padded.take(rows, axis=-2).reshape(*stack, len(rows), -1)


@lru_cache(maxsize=256)
def _rows(layer: Layer, length: int) -> NDArray[np.intp]:
    """The input rows under each output row; `length` stands for the padding."""
    starts = np.arange(length // layer.stride) * layer.stride - layer.padding
    rows = starts[:, None] + np.arange(layer.taps) * layer.dilation
    return np.where((rows < 0) | (rows >= length), length, rows)
