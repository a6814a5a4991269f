"""The `belt` method: the wellness belt's published step counter.

The paper gives no numbers for its smoothing, threshold or K. Those here gave it the lowest count
error on the fitting recordings.
"""

from collections import deque
from statistics import fmean

import numpy as np

from pipelines.activity.footfall import Footfall
from pipelines.activity.surroundings import MIDDLE, Scene

# Savitzky-Golay, quadratic over 17 points, in closed form: scipy.signal would cost 25 MB.
_SMOOTHING = (43 - np.arange(-8, 9) ** 2) / 323
_WEINBERG_K = 0.46  # per metre of height
_SHARE_OF_RECENT = 0.3
_LEAST_G = 0.05
_FORGET_S = 3.0  # or one run would set the threshold over every walk that follows


class BeltCounter:
    def __init__(self) -> None:
        self._recent_g: deque[float] = deque(maxlen=5)
        self._last_s = -np.inf

    def search(self, scene: Scene) -> list[Footfall]:
        smooth = np.convolve(scene.bounce_g, _SMOOTHING, "same")
        positive = smooth > 0
        rises = np.flatnonzero(~positive[:-1] & positive[1:]) + 1
        falls = np.flatnonzero(positive[:-1] & ~positive[1:]) + 1
        steps = []
        for fall in falls[falls >= MIDDLE.start].tolist():
            earlier = rises[rises < fall]
            rise = int(earlier[-1]) if len(earlier) else 0
            top = rise + int(smooth[rise:fall].argmax())
            time_s = scene.time_of(top)
            if top >= MIDDLE.stop:
                break
            if time_s - self._last_s > _FORGET_S:
                self._recent_g.clear()
            threshold_g = max(_LEAST_G, _SHARE_OF_RECENT * fmean(self._recent_g or [0]))
            if top < MIDDLE.start or smooth[top] <= threshold_g or not scene.present[top]:
                continue
            later = rises[rises > fall]
            cycle = smooth[rise : int(later[0]) if len(later) else len(smooth)]
            steps.append(Footfall(time_s, _WEINBERG_K * float(np.ptp(cycle)) ** 0.25))
            self._recent_g.append(float(smooth[top]))
            self._last_s = time_s
        return steps
