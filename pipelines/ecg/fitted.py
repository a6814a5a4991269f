"""The default detector's fitted parts, which all devices share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from pipelines.ecg.kinds import Kinds
from pipelines.ecg.network import Weights
from pipelines.signals import Floats
from pipelines.weights import load_weights

Rows = list[list[float]]


@dataclass(frozen=True, eq=False)
class Perceptron:
    """One hidden layer: from a row of measurements to a row of log odds."""

    hidden: Floats
    hidden_bias: Floats
    output: Floats
    output_bias: Floats

    def __call__(self, rows: Rows) -> Rows:
        # A stack of single rows, so that rounding does not depend on how many there are.
        inner = np.maximum(np.array(rows)[:, None] @ self.hidden + self.hidden_bias, 0)
        odds: Rows = (inner @ self.output + self.output_bias)[:, 0].tolist()
        return odds


@dataclass(frozen=True)
class Fitted:
    network: Weights
    vetting: Callable[[Rows], Rows]
    labels: Callable[[Rows], Rows]


@cache
def shipped() -> Fitted:
    network, vetting, labels = (
        load_weights(f"ecg/weights/{name}.npz", None) for name in ("network", "vetting", "labels")
    )
    return Fitted(Weights(network), Perceptron(**vetting), Perceptron(**labels))


@cache
def shipped_kinds() -> Kinds:
    return Kinds(load_weights("ecg/weights/kinds.npz"))
