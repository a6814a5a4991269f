"""The default detector's convolutional network, run as a stream.

Each lead passes through the same encoder, which also says how noisy the lead is and how far to
trust it. The leads' features are averaged by that trust, and a trunk that sees about six seconds
turns them into the odds of a beat, and of its kind, in each 40 ms frame.

Activations are whole numbers and weights are binary fractions, small enough for every sum to be
exact in single precision. So the output is the same whatever shapes the matrices have.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pipelines.ecg.conditioning import Singles
from pipelines.signals import Floats

ONE = 128  # an activation of 1.0
WEIGHT_STEPS = 512  # a stored weight of 1.0
LARGEST_INPUT = 8  # keeps the sums exact


class Shape(NamedTuple):
    """A convolution. One with stride 1 adds its result to its input."""

    width: int
    taps: int = 3
    dilation: int = 1
    stride: int = 1
    centred: bool = False  # looks as far ahead as back; otherwise only back

    @property
    def history(self) -> int:
        return (self.taps - 1) * self.dilation + 1 - self.stride


ENCODER = (
    Shape(24, taps=12, stride=2),
    Shape(24, centred=True),
    Shape(24, dilation=2, centred=True),
    Shape(40, taps=4, stride=2),
    Shape(40, centred=True),
    Shape(40, dilation=2, centred=True),
    Shape(40, dilation=4),
    Shape(40, dilation=12),
)
TRUNK = (
    Shape(40, dilation=2, centred=True),
    Shape(40, dilation=4, centred=True),
    Shape(40, dilation=7, centred=True),
    Shape(40, dilation=16),
    Shape(40, dilation=32),
    Shape(40, dilation=5),
    Shape(40),
)
# How many frames each part's output lags its input.
ENCODER_DELAY = 6
TRUNK_DELAY = 13

# Columns of the encoder's and of the trunk's output.
TRUST, NOISE, LEAD_BEAT = range(3)
BEAT, SUPRAVENTRICULAR, VENTRICULAR = range(3)


class Dense:
    """One layer's weights, shared by every stream."""

    def __init__(self, matrix: Floats, bias: Floats) -> None:
        self.matrix = (matrix / WEIGHT_STEPS).astype(np.float32)
        self._biases = (bias[None] / WEIGHT_STEPS * ONE).astype(np.float32)
        self._zeros = np.zeros_like(self._biases)

    def linear(self, rows: Singles) -> Singles:
        result: Singles = (rows.dot(self.matrix) + self._biases[0]) / ONE
        return result

    def rectified(self, rows: Singles) -> Singles:
        # numpy is four times quicker with operands of the full size than when it broadcasts.
        count, biases, zeros = len(rows), self._biases, self._zeros
        if len(biases) < count or len(zeros) < count:
            biases = self._biases = biases[:1].repeat(count, axis=0)
            zeros = self._zeros = np.zeros(biases.shape, np.float32)
        result: Singles = rows.dot(self.matrix)
        result += biases[:count]
        np.rint(result, result)
        return np.maximum(result, zeros[:count], out=result)


class Weights:
    """Each layer of the encoder, then its head, the trunk and its head."""

    def __init__(self, arrays: Mapping[str, Floats]) -> None:
        count = len(ENCODER) + len(TRUNK) + 2
        self.layers = [Dense(arrays[f"matrix_{n}"], arrays[f"bias_{n}"]) for n in range(count)]


class _Layer:
    """Its input and its result have a row for each lead of each frame."""

    def __init__(self, shape: Shape, dense: Dense, leads: int) -> None:
        self._shape, self._dense, self._leads = shape, dense, leads
        self._held = np.zeros((shape.history * leads, len(dense.matrix) // shape.taps), np.float32)
        self._own = leads * (shape.history // 2 if shape.centred else shape.history)
        self._under_taps = np.zeros((0, shape.taps), np.intp)  # the rows of each result's inputs

    def __call__(self, inputs: Singles) -> Singles:
        length, stride = len(inputs), self._shape.stride
        count = length // stride
        if len(self._under_taps) < count:
            frames, leads = np.divmod(np.arange(count), self._leads)
            taps = self._leads * self._shape.dilation * np.arange(self._shape.taps)
            self._under_taps = np.add.outer(self._leads * stride * frames + leads, taps)
        held = np.concatenate((self._held, inputs))
        self._held = held[length:]
        result = self._dense.rectified(held.take(self._under_taps[:count], 0).reshape(count, -1))
        if stride == 1:
            result += held[self._own : self._own + length]
        return result


class Network:
    def __init__(self, weights: Weights, leads: int) -> None:
        layers = iter(weights.layers)
        self._encoder = [_Layer(shape, next(layers), leads) for shape in ENCODER]
        self._lead_head = next(layers)
        self._trunk = [_Layer(shape, next(layers), 1) for shape in TRUNK]
        self._head = next(layers)

    def encode(self, inputs: Singles) -> tuple[Singles, Singles]:
        """From (lead, sample, 2) to features and logarithms, both (frame, lead, column)."""
        features = inputs.swapaxes(0, 1).reshape(-1, 2)
        features = np.rint(np.maximum(np.minimum(features, LARGEST_INPUT), -LARGEST_INPUT) * ONE)
        for layer in self._encoder:
            features = layer(features)
        shape = len(features) // len(inputs), len(inputs), -1
        return features.reshape(shape), self._lead_head.linear(features).reshape(shape)

    def decide(self, features: Singles, by_lead: Singles) -> Singles:
        """From the encoder's results to log odds, (frame, column)."""
        fused = features[:, 0]
        if features.shape[1] > 1:
            trust = by_lead[..., TRUST].T.copy()
            shares = np.rint(256 * np.exp(trust - trust.max(axis=0)))
            fused = np.rint(np.einsum("flc,lf->fc", features, shares) / shares.sum(axis=0)[:, None])
        for layer in self._trunk:
            fused = layer(fused)
        return self._head.linear(fused)
