"""Chooses the channels that feel the heart through the chest."""

from collections.abc import Sequence
from typing import NamedTuple

from pipelines.signals import Kind, Stream, stream_with

VEST_CHANNELS = ("mcg_mv", "mcg_av", "mcg_tv", "mcg_pv")
MIN_RATE_HZ = 100  # the valves' vibration reaches 50 Hz
PLAIN_RATE_HZ = 200  # such a sensor filters at about a quarter of its rate, and valves reach 50 Hz
_RATE_TOLERANCE = 0.05


class Sensors(NamedTuple):
    stream: Stream
    names: list[str]  # in lower case
    columns: list[int]

    @property
    def is_vest(self) -> bool:
        return len(self.names) > 1


def made_for_the_chest(streams: Sequence[Stream]) -> Stream | None:
    made = stream_with(streams, Kind.MCG)
    return made if made and (made.rate_hz or 0) >= MIN_RATE_HZ else None


def chest_sensors(streams: Sequence[Stream], accelerometer: bool | str) -> Sensors:
    """Those made for the job, or else, if the setting says so, an axis of a plain accelerometer."""
    made = made_for_the_chest(streams)
    stream = made or stream_with(streams, Kind.ACCELERATION)
    assert stream is not None
    kind = Kind.MCG if made else Kind.ACCELERATION
    columns = {stream.channels[c].name.lower(): c for c in stream.columns(kind)}
    if made and all(name in columns for name in VEST_CHANNELS):
        return Sensors(stream, list(VEST_CHANNELS[:3]), [columns[n] for n in VEST_CHANNELS[:3]])
    name = _best_single(list(columns))
    if not made:
        if (stream.rate_hz or 0) < PLAIN_RATE_HZ * (1 - _RATE_TOLERANCE):
            raise ValueError(
                f"accelerometer: it is sampled at {stream.rate_hz or 0:g} Hz, but timing the heart "
                f"needs {PLAIN_RATE_HZ} Hz or more; raise its rate, or remove this setting"
            )
        if isinstance(accelerometer, str) and (name := accelerometer.lower()) not in columns:
            raise ValueError(
                f"accelerometer: no channel {accelerometer!r}; use true, or {', '.join(columns)}"
            )
    return Sensors(stream, [name], [columns[name]])


def _best_single(names: list[str]) -> str:
    """The aortic site, or else the axis that points into the chest, or else the first."""
    return next((name for end in ("av", "z") for name in names if name.endswith(end)), names[0])
