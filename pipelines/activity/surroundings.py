"""The seconds around the one being searched for steps."""

from dataclasses import dataclass

import numpy as np

from pipelines.activity.seconds import GRID_HZ, Second
from pipelines.signals import Floats

REACH_S = 3  # on each side
MIDDLE = slice(REACH_S * GRID_HZ, (REACH_S + 1) * GRID_HZ)
_CELLS = (2 * REACH_S + 1) * GRID_HZ


def shows_gravity(mean_strength: float, *, in_g: bool) -> bool:
    """A working accelerometer does; one that is dead, stuck or high-passed does not."""
    return 0.4 < mean_strength < 1.7 if in_g else mean_strength > 0


@dataclass(frozen=True, slots=True, eq=False)
class Scene:
    """Acceleration in g. Where samples are missing it rests at its mean, and shows no step."""

    start_s: float  # the time of cell 0
    axes_g: Floats  # (3, cells), less gravity
    bounce_g: Floats  # the vector's magnitude, less its mean
    up: Floats  # the direction of gravity
    present: Floats  # 1 where there are samples, else 0

    def time_of(self, cell: float) -> float:
        return self.start_s + cell / GRID_HZ


class Surroundings:
    """In an unknown unit, gravity itself gives the scale."""

    def __init__(self, *, in_g: bool) -> None:
        self._in_g = in_g
        self._rows = np.zeros((4, _CELLS))
        self._empty_seconds = REACH_S * 2 + 1

    def slide(self, second: Second) -> Scene | None:
        """None if the middle second has no samples, or they do not show gravity."""
        self._empty_seconds = self._empty_seconds + 1 if second.rows is None else 0
        if self._empty_seconds > REACH_S * 2 + 1:
            return None
        new = np.zeros((4, GRID_HZ)) if second.rows is None else second.rows
        self._rows = rows = np.concatenate([self._rows[:, GRID_HZ:], new], axis=1)
        present = (rows[3] > 0.01).astype(np.float64)
        if not present[MIDDLE].any():
            return None
        axes = rows[:3] * (present / np.maximum(rows[3], 0.01))
        share = present / present.sum()
        gravity = axes @ share
        strength = float(np.sqrt(gravity @ gravity))
        if not shows_gravity(strength, in_g=self._in_g):
            return None
        scale = present if self._in_g else present / strength
        magnitude = np.sqrt((axes * axes).sum(axis=0))
        return Scene(
            start_s=second.start_s - 2 * REACH_S + 0.5 / GRID_HZ,
            axes_g=(axes - gravity[:, None]) * scale,
            bounce_g=(magnitude - magnitude @ share) * scale,
            up=gravity / strength,
            present=present,
        )
