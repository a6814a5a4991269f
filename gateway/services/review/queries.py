"""What the review page may ask. Times are Unix seconds."""

from typing import Annotated, Literal

from pydantic import Field, StringConstraints, model_validator

from gateway.http.messages import Body
from gateway.http.queries import Date, EventId
from gateway.http.spans import Span
from gateway.system.periods import DAY_S, Period
from pipelines.findings import BeatLabel, Priority

Time = Annotated[float, Field(ge=-DAY_S, lt=2.0**33)]
Line = Annotated[str, StringConstraints(strip_whitespace=True, pattern=r"^\P{Cc}{0,100}$")]
Text = Annotated[str, StringConstraints(strip_whitespace=True, max_length=4000)]


class Within(Body):
    start: Time
    end: Time

    @property
    def period(self) -> Period:
        return Period(self.start, self.end)

    def longest_s(self) -> float:
        return 93 * DAY_S

    @model_validator(mode="after")
    def _is_bounded(self) -> "Within":
        if not 0 < self.end - self.start <= self.longest_s():
            raise ValueError(f"the span must last more than 0 and up to {self.longest_s():,.0f} s")
        return self


class Opening(Body):
    wearer: Line | None = None
    device: Line | None = None
    span: Span | None = None
    date: Date | None = None
    at: Time | None = None


class Place(Body):
    text: Line
    start: Time
    end: Time


class Tracing(Within):
    filtered: bool = True

    def longest_s(self) -> float:
        return 300


class Page(Tracing):
    lead: int = Field(0, ge=0)
    points: int = Field(6000, ge=100, le=40_000)

    def longest_s(self) -> float:
        return 1800


class Episodes(Body):
    start: Time | None = None
    end: Time | None = None
    name: Line | None = None
    priority: Priority | None = None
    skip: int = Field(0, ge=0)


class NextEpisode(Episodes):
    at: Time
    after: EventId | None = None  # the episode in hand, since others may begin with it
    forward: bool


class NextBeat(Within):
    at: Time
    forward: bool
    sought: Literal[
        "ectopic", "ventricular", "supraventricular", "unknown", "long", "run", "min_bpm", "max_bpm"
    ]


class Shapes(Within):
    def longest_s(self) -> float:
        return 2 * DAY_S


class NextMember(Shapes):
    at: Time
    forward: bool
    shape: int
    label: BeatLabel


class Signed(Body):
    reviewer: Line = ""


class OfBeat(Signed):
    action: Literal["relabel", "add_beat", "remove_beat"]
    at: Time
    until: Time | None = None  # to relabel every beat up to then
    label: BeatLabel = BeatLabel.NORMAL


class OfGroup(Shapes, Signed):
    shape: int
    label: BeatLabel
    seal: int
    to: BeatLabel


class OfEpisode(Signed):
    id: EventId
    start: Time
    confirmed: bool


class OfSpan(Within, Signed):
    action: Literal["artefact", "add_episode", "strip"]
    text: Line = ""  # the episode's name, or the strip's caption


class Conclusion(Within, Signed):
    details: Text
    conclusion: Text


class Undoing(Signed):
    id: EventId
