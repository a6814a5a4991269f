"""Lines up beats whose valve times vary so much that their waves would cancel in an average.

That happens in atrial fibrillation, for one. Lining up can also make a pattern out of noise, so
it is accepted only if it leaves the beats nearly identical over a long stretch.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pipelines.signals import Floats
from pipelines.timing.landmarks import closure_window
from pipelines.timing.segments import STEP_MS, to_index

_ALIKE = 0.9
_REACH = round(44 / STEP_MS)


def likeness(waves: Floats) -> float:
    """The typical row's correlation with the average."""
    total = np.add.reduce(waves)
    norms = np.sqrt(np.vecdot(waves, waves) * total.dot(total))
    each: list[float] = (np.vecdot(waves, total) / (norms + 1e-30)).tolist()
    return sorted(each)[len(waves) // 2]


def line_up(beats: Floats, row: int, rr_ms: float) -> None:
    """Shift the sensors' rows in place, the two heart sounds each on its own, as `row` says."""
    between_ms, end_ms = closure_window(40, rr_ms)
    for from_ms, to_ms in ((-20, between_ms), (between_ms, end_ms + 30)):
        start, end = to_index(from_ms), to_index(to_ms)
        if end - start < _REACH or likeness(beats[:, row, start:end]) >= _ALIKE:
            continue
        wide = beats[:, 1:, start - _REACH : end + _REACH]
        shifted, each = sliding_window_view(wide, end - start, axis=2), np.arange(len(beats))
        choices = shifted[:, row - 1]
        energies = (choices[:, _REACH] ** 2).sum(axis=1)
        model = choices[np.argsort(energies)[len(beats) // 2], _REACH]
        for _ in range(2):
            lags = np.einsum("blt,t->bl", choices, model).argmax(axis=1)
            lags = np.clip(lags - np.sort(lags)[len(lags) // 2] + _REACH, 0, 2 * _REACH)
            model = choices[each, lags].mean(axis=0)
        if likeness(choices[each, lags]) >= _ALIKE:
            beats[:, 1:, start:end] = shifted[each, :, lags]
