"""A study of 12 people, 4 straps and 7 nights, in one of which the clocks go back."""

import csv
import io
from contextlib import closing
from datetime import date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import pytest

from gateway.api import Store
from gateway.config.load import load_config
from gateway.config.people import NIGHT_COLUMNS
from gateway.history.day_rules import unusual_nights
from gateway.history.nights import COLUMNS, dates_from, rows_of, usual_before
from gateway.store.database import open_for_writing
from gateway.store.reader import Reader
from pipelines.findings import Episode
from pipelines.hrv.findings import HrvWindow
from pipelines.signals import Channel, Kind, Stream
from tests.support.daemon import write_config
from tests.support.people import RR, command, heart_minute, succeeds, walking, wear

BERLIN = ZoneInfo("Europe/Berlin")
ZONE = '[gateway]\ntimezone = "Europe/Berlin"\n'
FIRST = date(2025, 10, 22)
LONG_NIGHT = date(2025, 10, 25)
SLOW = Stream("main", 0.1, (Channel("ecg", Kind.ECG, "mV"),))


def at(day, hour):
    return datetime.combine(day, time(hour), BERLIN).timestamp()


def episode(name, from_minute, to_minute, alarm=True):
    times = {"onset_s": 60 * from_minute, "raised_s": 60 * from_minute, "end_s": 60 * to_minute}
    return Episode(known_s=0, name=name, alarm=alarm, **times)


def hrv(minute, rmssd_ms):
    window = {"start_s": 60 * minute, "end_s": 60 * minute + 300, "coverage": 1}
    return HrvWindow(known_s=0, rmssd_ms=rmssd_ms, sdnn_ms=2 * rmssd_ms, **window)


def table(config, *arguments):
    return list(csv.DictReader(io.StringIO(succeeds(config, "nights", *arguments))))


def test_a_study_gives_the_known_values(tmp_path):
    expected = {}
    for night in range(7):
        day = FIRST + timedelta(days=night)
        # From 20:00 to 08:00 by the clock, of which the night is 22:00 to 07:00.
        hours = 12 + (day == LONG_NIGHT)
        for strap in range(4):
            person = strap + 4 * (night % 3)
            bpm, rmssd_ms, ectopics = 55 + 2 * person + night, 20 + person, person % 3
            rates = dict.fromkeys(range(60 * hours), bpm)
            rates |= dict.fromkeys(range(20), 40)  # before the night
            rates |= dict.fromkeys(range(200, 210), bpm - 8)
            rates |= dict.fromkeys(range(300, 360), bpm + 50)  # fibrillation
            for minute in (*range(420, 450), *range(480, 492)):  # off the skin; unreadable
                del rates[minute]
            findings = [
                *(
                    heart_minute(60 * m, rate, ventricular_beats=ectopics)
                    for m, rate in rates.items()
                ),
                *(hrv(m, 150 if 300 <= m < 360 else rmssd_ms) for m in rates if m % 5 == 0),
                episode("atrial_fibrillation", 300, 360, alarm=False),
                *(episode("pause", m, m + 0.05) for m in (30, *range(130, 130 + strap))),
                *walking([10, 150], 10 + person),
            ]
            wearer, device = f"p{person:02}", f"strap{strap}"
            options = {"stream": SLOW, "block_s": 1800, "gaps": [14]}
            wear(tmp_path / "state", wearer, device, at(day, 20), 3600 * hours, findings, **options)
            usable = 60 * (hours - 3) - 42
            beats = usable * bpm - 10 * 8 + 60 * 50
            expected[wearer, str(day)] = {
                "worn_h": hours - 3.5,
                "usable_h": round(usable / 60, 2),
                "resting_bpm": bpm - 8,
                "mean_bpm": round(beats / usable, 1),
                "rmssd_ms": rmssd_ms,
                "sdnn_ms": 2 * rmssd_ms,
                "ventricular_pct": round(100 * ectopics * usable / beats, 2),
                "supraventricular_pct": 0,
                "fibrillation_pct": round(100 * 60 / usable, 1),
                "alarms": strap,
                "steps": 10 + person,
                "symptoms": 0,
            }
    config = write_config(tmp_path, ZONE, '[nights]\nstart = "22:00"\nend = "07:00"\n')
    succeeds(config, "note", "--wearer=p00", "--symptom=dizzy", "--at=2025-10-26T02:30+01:00")
    expected["p00", str(LONG_NIGHT)]["symptoms"] = 1
    succeeds(config, "nights", "--out", out := tmp_path / "nights.csv")
    rows = {(r["wearer"], r["date"]): r for r in csv.DictReader(out.read_text().splitlines())}
    assert len({wearer for wearer, _ in rows}) == 12
    assert list(rows) == sorted(expected)
    assert {key: {c: float(rows[key][c]) for c in expected[key]} for key in rows} == expected
    long = rows["p00", str(LONG_NIGHT)]
    assert (long["start"], long["end"]) == (
        "2025-10-25T22:00:00+02:00",
        "2025-10-26T07:00:00+01:00",
    )
    assert (long["devices"], long["weight_kg"]) == ("strap0", "")

    days = table(config, "--span=day", "--wearer=p00", "--from=2025-10-25", "--to=2025-10-27")
    assert [(row["date"], row["worn_h"], row["steps"]) for row in days] == [
        ("2025-10-25", "4.0", "20"),
        ("2025-10-26", "8.5", ""),
    ]
    with Store(config) as store:
        assert store.nights("p05")["resting_bpm"].tolist() == [58, 61]
    assert command(config, "nights", "--wearer=p12").exit_code == 2


def test_two_devices_at_once_count_once_and_a_strap_shows_no_shapes(tmp_path):
    findings = [*(heart_minute(60 * m) for m in range(60)), episode("pause", 5, 5.1), *walking([3])]
    wear(tmp_path / "state", "ann", "vest", at(FIRST, 23), 3600, findings, stream=SLOW)
    wear(tmp_path / "state", "ann", "strap", at(FIRST, 23) + 0.2, 3600, findings, stream=RR)
    wear(tmp_path / "state", "bob", "belt", at(FIRST, 23), 3600, findings[:60], stream=RR)
    ann, bob = table(write_config(tmp_path, ZONE))
    shown = "devices", "worn_h", "usable_h", "alarms", "steps", "ventricular_pct", "rmssd_ms"
    assert [ann[column] for column in shown] == ["vest strap", "1.0", "1.0", "1", "100", "0.0", ""]
    assert [bob[column] for column in shown] == ["belt", "1.0", "1.0", "0", "", "", ""]


@pytest.mark.parametrize(
    ("last_three", "warned"), [((70, 60, 70), 1), ((70, 70, 60), 0), ((60, 60, 70), 0)]
)
def test_a_rule_compares_nights_with_what_is_usual(tmp_path, last_three, warned):
    last = FIRST + timedelta(days=7)
    for day, bpm in zip(dates_from(last, 8), (60, 61, 59, 60, 62, *last_three), strict=True):
        minutes = [heart_minute(60 * minute, bpm) for minute in range(60)]
        wear(tmp_path / "state", "ann", "vest", at(day, 23), 3600, minutes, stream=SLOW)
    rule = 'name = "up"\nwhen = { resting_bpm_above_usual = { min = 8 } }\nnights = 2\nof = 3\n'
    config = load_config(write_config(tmp_path, ZONE, f"[[nights.rule]]\n{rule}"))
    with Reader(tmp_path / "state") as reader:
        rows = list(rows_of(reader, config, "ann", "night", dates_from(last, 8)))
        verdicts = list(unusual_nights(reader, config, "ann", at(last + timedelta(days=1), 10)))
    assert not usual_before(rows, rows[2].date)
    assert usual_before(rows, rows[5].date)["resting_bpm"] == (57, 60, 63)
    assert [each.detail for each in verdicts] == ["On 2 of the last 3 nights."] * warned


def test_rules_know_every_column():
    assert tuple(COLUMNS) == NIGHT_COLUMNS


def test_an_episode_that_was_never_ended_does_not_reach_into_other_recordings(tmp_path):
    def hour(start, *findings):
        minutes = [heart_minute(60 * m) for m in range(60)]
        wear(tmp_path / "state", "ann", "vest", start, 3600, [*minutes, *findings], stream=SLOW)

    hour(at(FIRST, 23), episode("atrial_fibrillation", 45, 50, alarm=False))
    hour(at(FIRST, 23) + 7200)
    with closing(open_for_writing(tmp_path / "state")) as db:
        db.execute("UPDATE events SET end_s = NULL")
        db.execute("UPDATE connections SET imported = 1")
    (night,) = table(write_config(tmp_path, ZONE))
    assert night["fibrillation_pct"] == "12.5"
