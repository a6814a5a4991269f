"""Tells lost time from wrong and late stamps.

A stamp's *lateness* is its distance from where the samples or intervals before it put it. A delay
passes, and a wrong stamp is followed by right ones, while a loss makes every later stamp late.
"""

import numpy as np
import pandas as pd
import scipy
from numpy.typing import NDArray

from pipelines.signals import Floats

Rows = NDArray[np.int64]


def steps_up(lateness: Floats, ahead: int, tolerance: float) -> tuple[Rows, Floats]:
    """Where the least lateness of the next `ahead` stamps rises, and by how much."""
    floor = scipy.ndimage.minimum_filter1d(lateness, ahead, origin=-(ahead // 2), mode="nearest")
    rises = np.diff(floor)
    places = np.flatnonzero(rises > tolerance)
    return places + 1, rises[places]


def running_median(values: Floats, reach: int) -> Floats:
    """It leaves a step that lasts as it is, and takes out one that is undone within `reach`."""
    padded = pd.Series(np.pad(values, reach, "edge"))
    return np.asarray(padded.rolling(2 * reach + 1).median())[2 * reach :]


def wrong_stamps(stamps: Floats, lateness: Floats, reach: int, least: float) -> NDArray[np.bool_]:
    """Runs of up to `reach` stamps that leave the others by over `least`, and then come back.

    Either going or coming, time must step back, as it never does for a loss or a delay.
    """
    back = np.flatnonzero(np.diff(stamps) < -least / 2)
    if not len(back):
        return np.zeros(len(stamps), bool)
    distance = np.abs(lateness - running_median(lateness, min(reach, len(stamps))))
    astray = distance > max(least, 4 * float(np.quantile(distance, 0.6)))
    runs = np.cumsum(~astray)
    edges = np.concatenate([back, back + 1])
    return astray & np.isin(runs, runs[edges[astray[edges]]])


def without_strays(stamps: Floats) -> Floats:
    """A median of three leaves rising stamps as they are, and mends a lone corrupt one."""
    mended = stamps.copy()
    before, after = stamps[:-2], stamps[2:]
    mended[1:-1] = np.clip(stamps[1:-1], np.minimum(before, after), np.maximum(before, after))
    return mended


def ignored_note(count: int) -> str:
    return f"its time steps back or leaps at {count:,} rows, whose stamps are ignored"
