"""The `default` detector.

A network proposes beats. Those that it doubts are vetted against the wearer's own templates and
rhythm. The templates then time each beat to a fraction of a sample, and help to label it.

1. `conditioning` resamples each lead to 100 Hz and filters it to 2-32 Hz, with nulls for both mains
   frequencies. It is divided by its size over 2 s, which soon forgets an artefact, and by its peak
   height over 30 s.
2. `network` fuses the leads, and gives the odds of a beat from about 6 s before to 0.76 s after.
3. A doubtful beat, or one after a silence, is vetted. Rhythm alone never makes a beat, and neither
   does a peak of under 12 counts in noise.
4. `templates` times it, and `labels` gives the first opinion of its kind.
"""

import math
from collections.abc import Sequence

import numpy as np

from pipelines.ecg import network
from pipelines.ecg.conditioning import FRAME, FRAME_RATE_HZ, SUBCOUNTS, WORK_RATE_HZ
from pipelines.ecg.detector import PORTRAIT_REACH, Detection, Detector, LeadView, Portrait
from pipelines.ecg.fitted import Fitted, shipped
from pipelines.ecg.labels import describe_beat, label_of
from pipelines.ecg.listener import DELAY, REACH, Hill, Listener
from pipelines.ecg.pace import Pace
from pipelines.ecg.templates import AFTER, BEFORE, SLIDE, SURELY_USUAL, WIDTH, Sighting, Templates
from pipelines.signals import Channel, Floats
from pipelines.stage import StageSettings

LOWEST_CHANCE = 0.06  # of the network, for a beat to be considered at all
BEYOND_DOUBT = 0.9  # likewise, for it to need no vetting in a rhythm that is going on
THRESHOLD = 0.45  # after vetting
THRESHOLD_ALONE = 0.8  # minutes of plain noise will throw up one fair likeness of a beat
# An open input shows a converter's own noise. In it, a few counts are no evidence of a beat.
FEWEST_COUNTS, NOISY = 12, 0.6
ODD_REACH = 2.0  # samples by which a template may move a beat of unusual shape
REFRACTORY_S = 0.19
FLUSH_S = (DELAY + REACH + 5) / FRAME_RATE_HZ

_ALONE = np.ones((1, 1))


def _logistic(odds: float) -> float:
    return 0.5 + 0.5 * math.tanh(odds / 2)


class Default(Detector):
    fuses_leads = True

    def __init__(
        self,
        settings: StageSettings,
        rate_hz: float,
        leads: Sequence[Channel],
        fitted: Fitted | None = None,
    ) -> None:
        self._rate_hz = rate_hz
        self._fitted = fitted or shipped()
        self._listener = Listener(self._fitted.network, rate_hz, leads, with_trunk=True)
        self._templates = Templates(len(leads))
        self._pace = Pace()
        self._last_row: Floats = np.zeros((0, len(leads)))

    def inherit(self, previous: Detector) -> None:
        if isinstance(previous, Default):
            self._templates, self._pace = previous._templates, previous._pace
            self._pace.restart()

    def feed(self, values: Floats) -> list[Detection | LeadView]:
        self._last_row = values[-1:].copy()
        found: list[Detection | LeadView] = []
        for part in self._listener.slices(values):
            found += self._listener.feed(part)
            found += self._detections()
        return found

    def flush(self) -> list[Detection | LeadView]:
        return self.feed(self._last_row.repeat(round(FLUSH_S * self._rate_hz), axis=0))

    def vet(self, hill: Hill, evidence: list[float]) -> float:
        """The probability that a doubtful hill is a beat."""
        return _logistic(self._fitted.vetting([evidence])[0][0])

    def _detections(self) -> list[Detection]:
        listener = self._listener
        beats, descriptions = [], []
        for hill in listener.hills(LOWEST_CHANCE):
            time_s, chance = hill.position / WORK_RATE_HZ, hill.chance
            if time_s - self._pace.last_s < REFRACTORY_S:
                continue
            frame, centre = int((hill.position + 0.5) // FRAME), round(hill.position)
            by_lead = listener.by_lead.at(frame)
            sighting, noise = self._sight(frame, centre, by_lead)
            if noise > NOISY and np.abs(sighting.wave).max() < FEWEST_COUNTS * SUBCOUNTS:
                continue
            if chance < BEYOND_DOUBT or self._pace.in_doubt(time_s):
                evidence = [math.log(chance / (1.02 - chance)) / 2, noise]
                evidence.append(self._stature(sighting, frame))
                evidence += self._templates.resemblance(sighting) + self._pace.support(time_s)
                chance = self.vet(hill, evidence)
            alone = chance < THRESHOLD_ALONE and self._pace.alone(time_s)
            self._pace.notice(time_s, hill.chance)
            if alone or chance < THRESHOLD:
                continue
            odds = listener.odds.at(frame)
            timing = self._pace.add(time_s, hill.chance)
            ventricular = _logistic(
                odds[network.VENTRICULAR] - max(0.0, odds[network.SUPRAVENTRICULAR])
            )
            match = self._templates.match(sighting, ventricular, timing[0])
            descriptions.append(describe_beat(odds, match, timing, noise))
            position = centre + match.offset
            if match.fit_to_usual < SURELY_USUAL:
                position = min(max(position, hill.position - ODD_REACH), hill.position + ODD_REACH)
            peak = math.floor(position)
            wave = listener.band.read(peak - PORTRAIT_REACH, peak + PORTRAIT_REACH + 1).copy()
            seen = Portrait(wave, position - peak, by_lead, descriptions[-1], chance)
            decided = listener.last_needed(hill.frame + REACH + DELAY)
            beats.append((listener.input_position(position), decided, seen))
        if not beats:
            return []
        labels = map(label_of, self._fitted.labels(descriptions))
        return [
            Detection(position, decided, label, seen.chance * sure, seen)
            for (position, decided, seen), (label, sure) in zip(beats, labels, strict=True)
        ]

    def _stature(self, sighting: Sighting, frame: int) -> float:
        """Against the peaks of late. Beats after an artefact are small; noise alone is not."""
        peaks = np.abs(sighting.wave).max(axis=1) / self._listener.usual.at(frame + 2)
        return math.log(peaks.max() + 0.02) / 2

    def _sight(self, frame: int, centre: int, by_lead: list[float]) -> tuple[Sighting, float]:
        """The signal round a hill, and the network's view of the noise in its best lead."""
        listener = self._listener
        wave = listener.band.read(centre - BEFORE - SLIDE, centre + AFTER + SLIDE + 1)
        leads = len(wave)
        if leads == 1:
            return Sighting(wave, _ALONE), by_lead[network.NOISE]
        trust = by_lead[network.TRUST * leads : (network.TRUST + 1) * leads]
        most = max(trust)
        weights = [
            math.exp(value - most) / height**2
            for value, height in zip(trust, listener.usual.at(frame + 2), strict=True)
        ]
        sighting = Sighting(wave.copy(), np.array(weights).repeat(WIDTH).reshape(leads, WIDTH))
        return sighting, by_lead[network.NOISE * leads + trust.index(most)]
