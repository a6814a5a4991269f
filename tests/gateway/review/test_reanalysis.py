"""`heartgate reanalyze` on what a daemon stored: several connections, alarms and expired signal."""

import numpy as np
import pytest

from gateway.config.load import default_plan
from gateway.history.stints import Whose, events_of
from gateway.history.trends import HEART_RATE, Trends
from gateway.review.case import Case
from gateway.review.editing import Editor
from gateway.store.reader import Reader
from gateway.system.periods import Period
from pipelines.findings import Beat, BeatLabel, Episode
from pipelines.hrv.findings import HrvWindow
from pipelines.signals import Block, Gap
from tests.support.ecg import MV_PER_COUNT, ecg_mv, stream_of
from tests.support.files import START, command, configuration, store_connection
from tests.support.review import PAUSE, normal_beats_s

RATE_HZ = 125
STREAM, WHO = stream_of(RATE_HZ), Whose("vest")


def signal(from_s, to_s, first=0):
    counts = np.rint(ecg_mv(normal_beats_s(to_s + 1), to_s, RATE_HZ) / MV_PER_COUNT)
    return Block("ecg", first, counts[from_s * RATE_HZ :, None].astype(np.int32))


def episode(name, onset_s, end_s, alarm):
    return Episode(known_s=0, name=name, onset_s=onset_s, raised_s=end_s, end_s=end_s, alarm=alarm)


def reanalyze(folder, *options):
    return command("reanalyze", "--config", configuration(folder), "--wearer", "vest", *options)


def test_connections_are_one_signal_and_the_record_of_alarms_stays(tmp_path):
    old = [episode("asystole", 50, 60, alarm=True), episode("bradycardia", 70, 90, alarm=False)]
    store_connection(tmp_path, [STREAM], [signal(0, 100)], old)
    store_connection(tmp_path, [STREAM], [signal(102, 400)], start=START + 102)
    done = reanalyze(tmp_path)
    assert "alarms that were not found again: 1" in done.output
    with Reader(tmp_path / "state") as reader:
        beats_s = [beat["time_s"] - START for beat in reader.findings("vest", Beat)]
        sent_s = [
            time_s for time_s in normal_beats_s(401) if not 99.9 < time_s < 102 and time_s < 400
        ]
        assert [t for t in beats_s if not 99.9 < t < 100.1] == pytest.approx(sent_s, abs=0.02)
        events = [
            (e.name, e.alarm, e.onset_s - START)
            for e in events_of(reader, WHO)
            if e.onset_s > START + 160 or e.name != "pause"
        ]
        assert events == [
            ("asystole", True, 50),
            ("pause", False, pytest.approx(PAUSE[0], abs=0.02)),
        ]

        # The first window is stored with the second connection, and rests on both.
        window = next(reader.findings("vest", HrvWindow))
        assert (window["start_s"], window["end_s"]) == pytest.approx((START, START + 300), abs=0.01)
        editor = Editor(reader, Case(tmp_path / "state", WHO, default_plan()), "")
        editor.relabel(START + 8, BeatLabel.VENTRICULAR)
        corrected = next(reader.findings("vest", HrvWindow))
        assert corrected["coverage"] == pytest.approx(window["coverage"] - 1.6 / 300, abs=0.004)
        assert corrected["coverage"] < window["coverage"]
        before = Trends(reader, WHO, Period(START, START + 400)).whole(HEART_RATE)
        assert reanalyze(tmp_path, "--from", "2026-03-01T22:02:30Z").exit_code == 0
        after = Trends(reader, WHO, Period(START, START + 400)).whole(HEART_RATE)
        assert after == pytest.approx(before) and after["ventricular_beats"] == 1


def test_findings_stay_where_their_signal_has_expired(tmp_path):
    old = [Beat(known_s=0, time_s=t, rr_ms=1000, label="unknown", confidence=1) for t in range(400)]
    pieces = [Gap("ecg", 0, 250 * RATE_HZ, "expired"), signal(250, 400, 250 * RATE_HZ)]
    store_connection(tmp_path, [STREAM], pieces, old)
    assert "5\xa0min 10\xa0s kept as it was" in reanalyze(tmp_path).output
    with Reader(tmp_path / "state") as reader:
        beats = [(b["time_s"] - START, b["label"]) for b in reader.findings("vest", Beat)]
    assert [time_s for time_s, label in beats if label == "unknown"] == list(range(310))
    assert sum(label == "normal" for _, label in beats) == pytest.approx(90 / 0.8, abs=1)


def test_an_unknown_wearer_is_refused(tmp_path):
    store_connection(tmp_path, [STREAM], [signal(0, 10)], device="other")
    done = reanalyze(tmp_path)
    assert done.exit_code == 2 and "other" in done.output


@pytest.mark.parametrize("option", ["--from", "--to", "--device"])
def test_an_empty_option_does_not_widen_it(tmp_path, option):
    done = reanalyze(tmp_path, option, "")
    assert done.exit_code == 2 and "an option is empty" in done.output
