"""Loads what was fitted, once for all devices and without pickle."""

from collections.abc import Mapping
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray


@cache
def load_weights(path: str, dtype: DTypeLike | None = np.float32) -> Mapping[str, NDArray[Any]]:
    """`path` lies within this package. Without a `dtype`, they stay as they were saved."""
    with (files(__package__) / path).open("rb") as file, np.load(file) as arrays:
        return {name: np.asarray(array, dtype) for name, array in arrays.items()}
