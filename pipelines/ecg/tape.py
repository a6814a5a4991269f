"""The recent part of a growing array, read by positions counted from its beginning."""

import numpy as np
from numpy.typing import ArrayLike

from pipelines.signals import Floats


class Tape:
    """A row a channel. It starts with `lead_in` columns of zeros, the first at position `first`."""

    def __init__(self, rows: int, first: int = 0, lead_in: int = 0) -> None:
        self.values: Floats = np.zeros((rows, lead_in))
        self.first = first

    @property
    def end(self) -> int:
        return int(self.first + self.values.shape[1])

    def append(self, columns: ArrayLike) -> None:
        self.values = np.concatenate((self.values, columns), axis=1)

    def read(self, start: int, stop: int) -> Floats:
        return self.values[:, start - self.first : stop - self.first]

    def at(self, position: int) -> list[float]:
        column: list[float] = self.values[:, position - self.first].tolist()
        return column

    def forget_before(self, position: int) -> None:
        if (count := min(position, self.end) - self.first) > 0:
            self.values = self.values[:, count:]
            self.first += count
