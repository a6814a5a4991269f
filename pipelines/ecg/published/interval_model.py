"""A history-dependent inverse Gaussian model of heartbeat intervals (Barbieri and others, 2005)."""

from collections import deque

import numpy as np

HISTORY_S = 25.0
ORDER = 2
_FORGETTING_PER_S = 0.02  # the local likelihood's weight falls by this much
_FEWEST = 8  # intervals, to fit more than a mean
_ROUNDS = 3
_RIDGE = 1e-3  # keeps a perfectly even rhythm solvable


class IntervalModel:
    """The next interval is inverse Gaussian, with a mean that is linear in the last two."""

    def __init__(self) -> None:
        self._intervals: deque[tuple[float, float]] = deque()  # when it ended, and its length

    def add(self, end_s: float, interval_s: float) -> None:
        self._intervals.append((end_s, interval_s))
        while self._intervals[0][0] < end_s - HISTORY_S:
            self._intervals.popleft()

    def predict_s(self) -> float:
        """The next interval's mean under the most likely parameters. Needs one interval."""
        ends_s, intervals_s = np.array(self._intervals).T
        weights = np.exp(_FORGETTING_PER_S * (ends_s - ends_s[-1]))
        mean_s = float(weights @ intervals_s / weights.sum())
        if len(intervals_s) < _FEWEST:
            return mean_s
        relative = intervals_s / mean_s
        histories = np.ones((len(relative) - ORDER + 1, ORDER + 1))
        for lag in range(1, ORDER + 1):
            histories[:, lag] = relative[ORDER - lag : len(relative) - lag + 1] - 1
        past, observed, weights = histories[:-1], relative[ORDER:], weights[ORDER:]
        low, high = relative.min(), relative.max()
        means = np.ones(len(observed))
        # Fisher scoring. The variance is mean³ / shape, and the shape cancels out.
        for _ in range(_ROUNDS):
            weighted = past.T * (weights / means**3)
            information = weighted @ past + np.diag([0] + [_RIDGE] * ORDER)
            parameters = np.linalg.solve(information, weighted @ observed)
            means = (past @ parameters).clip(low, high)
        return mean_s * float(min(high, max(low, histories[-1] @ parameters)))
