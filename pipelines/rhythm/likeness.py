"""Whether fast beats kept the QRS complex that the wearer had before, and so came from above."""

from collections.abc import Sequence

import numpy as np

from pipelines.findings import Beat
from pipelines.rhythm.recent import RecentEcg
from pipelines.signals import Floats

HALF_QRS_S = 0.06
SAME_SHAPE = 0.93  # correlation, in every lead


class Likeness:
    def __init__(self, ecg: RecentEcg) -> None:
        self._ecg = ecg
        self._usual: Floats | None = None

    def remember(self, beat: Beat) -> None:
        self._usual = self._complex(beat)

    def is_usual(self, beats: Sequence[Beat]) -> bool:
        shapes = [shape for beat in beats if (shape := self._complex(beat)) is not None]
        if self._usual is None or not shapes:
            return False
        mean = np.mean(shapes, axis=0)
        sizes = np.linalg.norm(mean, axis=1) * np.linalg.norm(self._usual, axis=1)
        return bool(sizes.any() and ((mean * self._usual).sum(axis=1) >= SAME_SHAPE * sizes).all())

    def _complex(self, beat: Beat) -> Floats | None:
        end_s = min(beat.time_s + self._ecg.delay_s + HALF_QRS_S, beat.known_s)
        leads = self._ecg.leads(end_s, 2 * HALF_QRS_S)
        if leads is None:
            return None
        centred: Floats = leads - leads.mean(axis=1, keepdims=True)
        return centred
