"""Works out what a file's columns hold from their names and units, and groups them as streams."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from gateway.files.source import ReadOptions, UnreadableError
from pipelines.signals import Channel, Kind, Stream

_MILLIVOLTS = {
    **dict.fromkeys(("v", "volt", "volts"), 1e3),
    **dict.fromkeys(("mv", "millivolt", "millivolts"), 1.0),
    **dict.fromkeys(("uv", "microv", "microvolt", "microvolts", "мкв"), 1e-3),
    "nv": 1e-6,
}
_GRAVITIES = {
    "g": 1.0,
    "mg": 1e-3,
    **dict.fromkeys(("m/s^2", "m/s2", "m/s/s", "m/(s^2)", "m/sec2", "ms-2", "ms^-2"), 1 / 9.80665),
}
MILLISECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1e3),
    **dict.fromkeys(("ms", "msec", "millis", "millisecond", "milliseconds"), 1.0),
    **dict.fromkeys(("us", "usec", "micros", "microseconds"), 1e-3),
    **dict.fromkeys(("ns", "nanos", "nanoseconds"), 1e-6),
}
# Of what else a wearable measures. A unit that is merely unknown may be a word for counts.
_OTHER_UNITS = frozenset(
    {"bpm", "rpm", "1/min", "/min", "%", "°c", "degc", "mmhg", "ohm", "lux"}
    | {"dps", "deg/s", "°/s", "rad/s", "ut", "gauss"}
)
_MOST_GUESSED_LEADS = 15  # the twelve and Frank's three; more are an EEG cap's
_CONVERSIONS = {
    Kind.ECG: ("mV", _MILLIVOLTS),
    Kind.MCG: ("g", _GRAVITIES),
    Kind.ACCELERATION: ("g", _GRAVITIES),
    Kind.RR: ("ms", MILLISECONDS),
}

# Tried in order on a name's words; the first that matches decides.
_NAMES = [
    (Kind.OTHER, r"\b(status|quality|valid|contact|accuracy|marker|events?|batt\w*|lead ?off)\b"),
    (Kind.RR, r"\b(rr|rri|r r|ibi|nn|nni|rrs|rr?intervals?|interbeat|ppi|pp interval)\b"),
    (Kind.OTHER, r"\b(hr|hrv|bpm|heart ?rate|pulse|resp\w*|rate|peaks?)\b"),
    (Kind.MCG, r"\b(mcg|scg|seismo\w*)\b"),
    (Kind.ECG, r"\b(ecg|ekg|electrocardio\w*|elektrokardio\w*)"),
    (
        Kind.OTHER,
        r"\b(eeg|emg|eog|eda|gsr|ppg|pleth\w*|bvp|abp|art|bp|nibp|pap|cvp|icp|sp ?o 2|sa ?o 2|co 2"
        r"|temp\w*|gyr\w*|mag\w*|absolute|norm|pcg|sound|snore|flow|airflow|thor\w*|abd\w*|chin"
        r"|light|lux|position|digital|steps?|loc|roc)\b"
        r"|^(fp|af|fc|cp|po|[fctpo]) ?(z|\d+)\b",
    ),
    (Kind.ACCELERATION, r"\b(acc[xyz]?|accel\w*|beschleunigung)\b|^(a|g ?f)? ?[xyz]$"),
    (
        Kind.ECG,
        r"^(lead |ml ?|d ?)?(i|ii|iii|a ?v ?[rlf]|v|v \d r?|v \d|v[xyz])$"
        r"|^(lead|mcl|ml|cm|cc|cs|mv|mod v)\b|^d [123]$",
    ),
]


@dataclass(frozen=True)
class Column:
    """A signal as its file describes it. Its value is `(count - zero) * scale`, in `unit`."""

    name: str
    unit: str = ""
    rate_hz: float | None = None
    scale: float = 1.0
    zero: float = 0.0
    rails: tuple[int, int] | None = None
    kind: Kind | None = None  # where the format itself says
    heading: str = ""  # another name for --channels, which is never stored or shown


def words_of(name: str) -> str:
    """`AccX_2` becomes `acc x 2`."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)
    return " ".join(re.findall(r"[^\W\d_]+|\d+", spaced.casefold()))


def plain_unit(unit: str) -> str:
    return unicodedata.normalize("NFKC", unit).casefold().replace("μ", "u").replace(" ", "")


def fits(unit: str, kind: Kind | None) -> bool:
    """Whether channels of this kind can be in this unit; for None, channels of any kind."""
    return any(
        plain_unit(unit) in factors
        for measured, (_, factors) in _CONVERSIONS.items()
        if kind in (None, measured)
    )


def is_unit(text: str) -> bool:
    return fits(text, None)


def chosen_rate_hz(own_hz: float, options: ReadOptions, notes: list[str]) -> float:
    if options.rate_hz and abs(own_hz / options.rate_hz - 1) > 0.01:
        notes.append(f"read at {options.rate_hz:g} Hz as asked, though it gives {own_hz:g} Hz")
    return options.rate_hz or own_hz


def kind_of(column: Column) -> Kind | None:
    """None if neither name nor unit tells."""
    if column.kind:
        return column.kind
    words, unit = words_of(column.name), plain_unit(column.unit)
    named = next((kind for kind, pattern in _NAMES if re.search(pattern, words)), None)
    if named is Kind.ACCELERATION and unit in _MILLIVOLTS and len(words) == 1:
        return Kind.ECG  # Frank's leads X, Y and Z
    if named in (None, Kind.ACCELERATION) and unit in _OTHER_UNITS:
        return Kind.OTHER  # a gyroscope has X, Y and Z too
    if named is Kind.RR and column.rate_hz is not None:
        return Kind.OTHER  # a monitor's sampled trend, not one interval a beat
    if named is None and unit in _GRAVITIES:
        return Kind.ACCELERATION
    return named


def choose(columns: Sequence[Column], options: ReadOptions, notes: list[str]) -> dict[int, Kind]:
    """The kind of each column to read, by position."""
    chosen = _positions(columns, options.channels)
    kinds = {position: kind_of(columns[position]) for position in chosen}
    unnamed = [position for position in chosen if kinds[position] is None]
    if options.kind:
        overruled = chosen if options.channels is not None or not unnamed else unnamed
        kinds.update(dict.fromkeys(overruled, options.kind))
    elif options.channels is not None:
        kinds.update(dict.fromkeys(unnamed, Kind.ECG))
    elif Kind.ECG not in kinds.values() and Kind.RR not in kinds.values():
        leads = [p for p in unnamed if plain_unit(columns[p].unit) in _MILLIVOLTS]
        if not leads and len(unnamed) == 1 and set(kinds.values()) <= {None, Kind.OTHER}:
            leads = unnamed
        if 0 < len(leads) <= _MOST_GUESSED_LEADS:
            kinds.update(dict.fromkeys(leads, Kind.ECG))
            names = ", ".join(columns[position].name for position in leads)
            notes.append(f"{names}: taken as ECG; --channels or --kind says otherwise")
    if any(kind is Kind.RR and columns[at].rate_hz for at, kind in kinds.items()):
        raise UnreadableError("its channels are sampled at a fixed rate, so none is a list of RR")
    if set(kinds.values()) <= {None, Kind.OTHER}:
        raise UnreadableError(
            f"cannot tell which channel is ECG, acceleration or RR among {_listing(columns)}; "
            "name it with --channels, and say what it holds with --kind"
        )
    return {position: kind or Kind.OTHER for position, kind in kinds.items()}


def streams_of(
    columns: Sequence[Column], kinds: dict[int, Kind], options: ReadOptions
) -> dict[Stream, list[int]]:
    """One stream a rate, with the positions of its columns in the file."""
    by_rate: dict[float | None, list[int]] = {}
    for position in kinds:
        by_rate.setdefault(columns[position].rate_hz, []).append(position)
    names = dict(zip(kinds, distinct(columns[p].name for p in kinds), strict=True))
    leading = [min((kinds[p] for p in group), key=list(Kind).index) for group in by_rate.values()]
    streams = {}
    for name, (rate_hz, group) in zip(distinct(leading), by_rate.items(), strict=True):
        channels = tuple(_channel(names[p], columns[p], kinds[p], options.unit) for p in group)
        streams[Stream(name, rate_hz, channels)] = group
    return streams


def distinct(names: Iterable[str]) -> list[str]:
    """`ECG, ECG` becomes `ECG, ECG_2`."""
    taken: dict[str, str] = {}
    for name in map(str, names):
        candidate, number = name, 1
        while candidate.casefold() in taken:
            number += 1
            candidate = f"{name}_{number}"
        taken[candidate.casefold()] = candidate
    return list(taken.values())


def _channel(name: str, column: Column, kind: Kind, given_unit: str | None) -> Channel:
    if kind is Kind.OTHER:
        return Channel(name, kind, column.unit, column.scale, column.zero, column.rails)
    unit, factors = _CONVERSIONS[kind]
    factor = factors.get(plain_unit(given_unit or "")) or factors.get(plain_unit(column.unit))
    scale = column.scale * (factor or 1.0)
    return Channel(name, kind, unit if factor else "", scale, column.zero, column.rails)


def _positions(columns: Sequence[Column], wanted: str | Sequence[str | int] | None) -> list[int]:
    if wanted is None:
        return list(range(len(columns)))
    names = [name.casefold() for name in distinct(column.name for column in columns)]
    headings = [column.heading.casefold() for column in columns]
    positions = []
    for item in wanted.split(",") if isinstance(wanted, str) else wanted:
        text = str(item).strip()
        if text.isdecimal() and len(text) < 9 and int(text) < len(columns):
            positions.append(int(text))
        elif text.casefold() in names:
            positions.append(names.index(text.casefold()))
        elif text and text.casefold() in headings:
            positions.append(headings.index(text.casefold()))
        else:
            raise UnreadableError(f"it has no channel {text!r}; it has {_listing(columns)}")
    return list(dict.fromkeys(positions))


def _listing(columns: Sequence[Column]) -> str:
    shown = ", ".join(f"{at} ({column.name[:40]})" for at, column in enumerate(columns[:24]))
    return shown + (", ..." if len(columns) > 24 else "")
