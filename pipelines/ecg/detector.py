"""The interface that every beat detector fits, and the table of detectors by name.

A detector sees one unbroken run of samples, counted from 0. The `beats` stage fills short gaps
with a straight line; at a longer one it flushes the detector and starts a new one.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from pkgutil import resolve_name
from typing import Any, ClassVar, NamedTuple

from pipelines.findings import BeatLabel
from pipelines.signals import Channel, Floats
from pipelines.stage import StageSettings

DETECTORS = {
    "default": "pipelines.ecg.default:Default",
    "pan_tompkins": "pipelines.ecg.published.pan_tompkins:PanTompkins",
    "so_chan": "pipelines.ecg.published.so_chan:SoChan",
    "wqrs": "pipelines.ecg.published.wqrs:Wqrs",
    "mwqrs": "pipelines.ecg.published.mwqrs:MWqrs",
    "hdig": "pipelines.ecg.published.hdig:Hdig",
    "threshold": "pipelines.ecg.published.threshold:Threshold",
}


PORTRAIT_REACH = 42  # samples at 100 Hz either side of the R peak


class Portrait(NamedTuple):
    """What the default detector saw of a beat, kept to settle its label later."""

    wave: Floats  # filtered; a row a lead, with the R peak in column `PORTRAIT_REACH`
    late: float  # or rather this fraction of a sample after it
    by_lead: list[float]  # the network's trust in each lead, then their noise, then their odds
    description: list[float]  # see `describe_beat`
    chance: float  # that it is a beat at all


@dataclass(frozen=True, slots=True)
class Detection:
    position: float  # the R peak, in samples
    decided: int  # the last sample that was needed to say so
    label: BeatLabel = BeatLabel.UNKNOWN
    confidence: float = 1.0
    portrait: Portrait | None = field(default=None, compare=False)


@dataclass(frozen=True, slots=True)
class Notice:
    """The detector asks for the garment to be adjusted, or withdraws that."""

    decided: int
    active: bool


class LeadView(NamedTuple):
    """The network's view of each lead over one second, for the `quality` stage."""

    position: float  # the middle of that second
    decided: int
    noise: Sequence[float]  # RMS, in the lead's unit
    peak: Sequence[float]  # the largest excursion, likewise
    beat: Sequence[float]  # the probability that the lead shows a beat


Result = Detection | Notice | LeadView


class Detector(ABC):
    """Gives the same results however the run is cut, each in the call that brings `decided`."""

    # The user's `[pipeline.beats.<detector>]` table.
    Settings: ClassVar[type[StageSettings]] = StageSettings
    # False: it is given one lead. True: it is given every ECG lead.
    fuses_leads: ClassVar[bool] = False

    @abstractmethod
    def __init__(self, settings: Any, rate_hz: float, leads: Sequence[Channel]) -> None: ...

    @abstractmethod
    def feed(self, values: Floats) -> Sequence[Result]:
        """Take the next samples: a row a sample, a column a lead, in the leads' units."""

    def flush(self) -> Sequence[Result]:
        """The run is over: decide what is pending. `decided` is ignored."""
        return ()

    def inherit(self, previous: "Detector") -> None:  # noqa: B027
        """Keep what is worth keeping from the detector that ran before a gap."""


def detector_class(name: str) -> type[Detector]:
    found: type[Detector] = resolve_name(DETECTORS[name])
    return found
