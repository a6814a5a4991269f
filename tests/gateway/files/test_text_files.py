import json
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
import wfdb
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from gateway.errors import InputError
from gateway.files.readers.text import table
from gateway.files.recording import open_recording
from pipelines.signals import Kind
from tests.support.files import START, Loaded, ecg_uv, saved
from tests.support.recordings import shared

UV = ecg_uv(250, 6)
MV = UV / 1000
MOMENT = datetime.fromtimestamp(START, UTC)
NAIVE = MOMENT.replace(tzinfo=None)


def lines(header, row, count=UV.size):
    return header + "".join(row(i) + "\n" for i in range(count))


def with_comma(number):
    return str(number).replace(".", ",")


def at(i, rate_hz=250, start=NAIVE):
    return start + timedelta(seconds=i / rate_hz)


@given(
    separator=st.sampled_from([",", ";", "\t", "|", ", ", "  "]),
    comma=st.booleans(),
    quoted=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    case=st.sampled_from([str, str.upper, str.lower]),
    title=st.sampled_from(["", "Night 3 of Jane Doe", "# exported 2026-03-02 10:00:00"]),
    empty_row=st.booleans(),
)
def test_how_a_table_was_saved_changes_nothing(
    tmp_path_factory, separator, comma, quoted, encoding, line_end, case, title, empty_row
):
    def row(*cells):
        cells = [cell.replace(".", ",") if comma else cell for cell in cells]
        needs_quotes = quoted or (comma and "," in separator)
        return separator.join(f'"{cell}"' if needs_quotes else cell for cell in cells)

    rows = [row(f"{i / 250:.3f}", f"{UV[i] + 0.5}") for i in range(500) if not 200 <= i < 230]
    if empty_row:
        rows.insert(100, separator.strip())
    text = line_end.join([title, row(case("Time (s)"), case("ECG (") + "µV)"), *rows])
    loaded = Loaded(saved(tmp_path_factory.mktemp("saved"), text, encoding=encoding))
    assert (loaded.rate_hz, loaded.gaps) == (250, [(200, 30)])
    assert loaded.channels == [(case("ECG"), "ecg", "mV")]
    assert_allclose(loaded.column[230:], MV[230:500] + 0.0005)
    assert loaded.recording.start is None


APPLE = (
    'Name,Jane Doe\n{born},"3 May 1951"\n{date},2026-03-01 23:00:00 +0100\nSymptoms,\n'
    'Software,1.90\nDevice,"Watch5,1"\n{rate}\n\n\n{lead}\n{unit},µV\n\n'
)
OPENSIGNALS = {
    "sensor": ["EDA", "ECG"],
    "column": ["nSeq", "I1", "A1", "A2"],
    "resolution": [4, 1, 10, 10],
    "sampling rate": 250,
    "device": "bitalino_rev",
    "date": "2026-3-1",
    "time": "22:0:0.0",
    "convertedValues": 1,
}

# name: (text, the file's start, the scale of UV in its first ECG channel)
APPS = {
    "apple watch, german": (
        lines(
            APPLE.format(
                born="Geburtstag",
                date="Aufzeichnungsdatum",
                rate="Messrate,250 Hertz",
                lead="Ableitung,Ableitung I",
                unit="Einheit",
            ),
            lambda i: f"{UV[i]},000",
        ),
        MOMENT,
        1e-3,
    ),
    "apple watch, french": (
        lines(
            APPLE.format(
                born="Date de naissance",
                date="Date d’enregistrement",
                unit="Unité",
                rate='Fréquence d’échantillonnage,"250,0\u00a0hertz"',
                lead="Dérivation,I",
            ),
            lambda i: f'"{UV[i]},0"',
        ),
        MOMENT,
        1e-3,
    ),
    "polar sensor logger": (
        lines(
            "Phone timestamp;sensor timestamp [ns];timestamp [ms];ecg [uV]\n",
            lambda i: f"{at(i):%FT%T.%f};{599616000000000000 + i * 4000000};{i * 4.0};{UV[i]}",
        ),
        NAIVE,
        1e-3,
    ),
    "ecg logger, ragged": (
        lines(
            "time,ecg,hr,rr,marker\n",
            lambda i: f"{START * 10**9 + i * 4000000},{MV[i]}" + ",72,833" * (i % 208 == 207),
        ),
        MOMENT,
        1e-3,
    ),
    "shimmer": (
        lines(
            '"sep=\t"\nS_B64E_Timestamp_Unix_CAL\tS_B64E_ECG_EMG_Status1_CAL\t'
            "S_B64E_ECG_LL-RA_24BIT_CAL\tS_B64E_ECG_RESP_24BIT_CAL\t\nms\tno_units\tmV\tmV\t\n",
            lambda i: f"{START * 1000 + i * 4:.12E}\t128.0\t{MV[i]}\t3.5\t",
        ),
        MOMENT,
        1e-3,
    ),
    "openbci": (
        lines(
            "%OpenBCI Raw EXG Data\n%Number of channels = 8\n%Sample Rate = 250 Hz\n"
            "Sample Index, EXG Channel 0, Accel Channel 0, Other, "
            "Timestamp, Timestamp (Formatted)\n",
            lambda i: (
                f"{i % 256}.0, {UV[i]}, 0.0, 192.0, {START + i // 120 * 0.48}, "
                f"{at(i // 120 * 120):%F %T.%f}"
            ),
        ),
        MOMENT,
        1e-3,
    ),
    "opensignals, converted": (
        lines(
            f"# OpenSignals Text File Format\n# {json.dumps({'a': OPENSIGNALS})}\n# EndOfHeader\n",
            lambda i: f"{i % 16}\t1\t7.5\t{MV[i]}\t",
        ),
        NAIVE,
        1e-3,
    ),
    "physionet's text": (
        lines("'Elapsed time','MLII'\n'm:ss.mmm','mV'\n", lambda i: f"'0:{i / 250:06.3f}',{MV[i]}"),
        None,
        1e-3,
    ),
    "arduino, millis": (lines("Starting...\n", lambda i: f"{5012 + i * 4},{UV[i]}"), None, 1),
    "arduino, plotter": (lines("", lambda i: f"millis:{i * 4},ecg:{UV[i]},led:1"), None, 1),
    "arduino, monitor past midnight": (
        lines("", lambda i: f"{at(i + 1799500):%T.%f} -> {UV[i]}"),
        None,
        1,
    ),
    "date and time apart": (
        lines("Datum;Zeit;EKG in mV\n", lambda i: f"{at(i):%d.%m.%Y;%T,%f};{with_comma(MV[i])}"),
        NAIVE,
        1e-3,
    ),
    "pandas' index": (lines(",t,ecg_uv\n", lambda i: f"{i},{i / 250},{UV[i]}"), None, 1e-3),
    "numpy": (lines("# t ecg\n", lambda i: f"{i / 250:.18e} {MV[i]:.18e}"), None, 1e-3),
    "rate in a comment": (
        lines("# notch 50 Hz\n# sample_rate_hz=250; units=uV\n", lambda i: f"{UV[i]}"),
        None,
        1e-3,
    ),
    "totals below": (
        lines("time_ms,ecg\n", lambda i: f"{i * 4},{UV[i]}") + "Total,12345\nEnd\n",
        None,
        1,
    ),
}


@pytest.mark.parametrize("app", APPS)
def test_apps_files_need_no_option(tmp_path, app):
    text, start, scale = APPS[app]
    loaded = Loaded(saved(tmp_path, text))
    (lead,) = loaded.stream.columns(Kind.ECG)
    assert (loaded.rate_hz, loaded.gaps, loaded.recording.start) == (250, [], start)
    assert_allclose(loaded.values[:, lead], UV * scale, atol=1e-9)
    assert "Jane" not in repr((loaded.stream, loaded.recording.notes))


@pytest.mark.parametrize(
    ("header", "gravity"),
    [
        ("timestamp [ms];X [mg];Y [mg];Z [mg]", 1000),
        (
            '"Time (ms)";"Acceleration x (m/s^2)";'
            '"Acceleration y (m/s^2)";"Acceleration z (m/s^2)"',
            9.80665,
        ),
        ("time;ax;ay;az", 9.80665),
        ("time;AccX;AccY;AccZ", 1),
    ],
)
def test_acceleration_is_read_in_g(tmp_path, header, gravity):
    loaded = Loaded(saved(tmp_path, lines(header + "\n", lambda i: f"{i * 20};0;0;{gravity}", 99)))
    assert [channel[1:] for channel in loaded.channels] == [("acceleration", "g")] * 3
    assert loaded.rate_hz == 50
    assert_allclose(loaded.values[7], [0, 0, 1])


def stamped(folder, stamps_ms, kept):
    rows = "".join(f"{stamps_ms[i]:.0f},{i}.5,{i % 7}\n" for i in kept)
    return Loaded(saved(folder, "time [ms],position,ecg\n" + rows), channels="ecg")


@pytest.fixture(params=[5000, 1 << 21], ids=["many runs", "one run"])
def any_run_length(request, monkeypatch):
    monkeypatch.setattr(table, "_RUN_CHARACTERS", request.param)


@pytest.mark.parametrize("rate_hz", [100, 128, 130.063, 250, 360, 512, 1000])
def test_rounded_stamps_give_the_rate_and_every_lost_sample(tmp_path, rate_hz, any_run_length):
    kept = np.setdiff1d(np.arange(9000), [700, *range(3000, 3333), *range(6000, 6003)])
    loaded = stamped(tmp_path, 81234 + np.arange(9000) * 1000 / rate_hz, kept)
    assert loaded.rate_hz == pytest.approx(rate_hz, rel=1e-4)
    assert loaded.gaps == [(700, 1), (3000, 333), (6000, 3)]


@pytest.mark.parametrize(("packet", "delay_ms"), [(1, 30), (16, 0), (73, 60), (130, 0)])
def test_arrival_times_give_only_real_gaps(tmp_path, packet, delay_ms):
    index = np.arange(20_000)
    delays_ms = np.random.default_rng(packet).uniform(0, delay_ms, len(index))[index // packet]
    stamps_ms = np.maximum.accumulate((index // packet + 1) * packet * 1000 / 130 + delays_ms)
    first, length = 9490 // packet * packet, 260 // packet * packet
    loaded = stamped(tmp_path, stamps_ms, np.delete(index, np.s_[first : first + length]))
    assert loaded.rate_hz == pytest.approx(130, rel=1e-3)
    assert_allclose(loaded.gaps, [(first, length)], atol=8)


def test_a_late_or_corrupt_stamp_is_no_gap(tmp_path, any_run_length):
    stamps_ms = 50_000 + np.arange(4000) * 4.0
    stamps_ms[1000:1003] = stamps_ms[1003]
    stamps_ms[2000], stamps_ms[3000] = 7, 9_999_999
    loaded = stamped(tmp_path, stamps_ms, range(4000))
    assert (loaded.rate_hz, loaded.gaps) == (250, [])


def test_a_wrapping_counter_shows_lost_samples(tmp_path, any_run_length):
    rows = "".join(f"{i % 16},{UV[i]}\n" for i in range(1500) if not 510 <= i < 515)
    assert Loaded(saved(tmp_path, "nSeq,ecg\n" + rows), rate_hz=250).gaps == [(510, 5)]


def test_empty_cells_are_gaps_only_where_no_lead_has_a_value(tmp_path):
    def row(i):
        return f"{i * 4},{'' if 10 <= i < 30 else i % 9},{'NaN' if 20 <= i < 40 else 5}"

    loaded = Loaded(saved(tmp_path, lines("time_ms,I,II\n", row, 100)))
    assert loaded.gaps == [(20, 10)]
    assert_allclose(loaded.values[[15, 35]], [[np.nan, 5], [8, np.nan]])


@pytest.mark.parametrize("absent", ["!", '""', "nan", "#DIV/0!", "5x2"])
def test_a_lone_columns_missing_samples_keep_their_place(tmp_path, absent):
    text = lines("", lambda i: absent if 50 <= i < 53 else str(UV[i]), 400)
    assert Loaded(saved(tmp_path, text), rate_hz=250).gaps == [(50, 3)]


RR = np.rint(900 + 150 * np.sin(np.arange(300) / 3) + np.arange(300) % 7)
ENDS = np.cumsum(RR)


@pytest.mark.parametrize(
    "text",
    [
        lines("", lambda i: f"{RR[i]:.0f}", 300),
        lines("", lambda i: f"{RR[i] / 1000:.3f}", 300),
        lines("", lambda i: f"{RR[i] / 1000:.3f}".replace(".", ","), 300),
        lines("", lambda i: f"{RR[i]:,.0f}", 300),
        lines("", lambda i: f"{RR[i]:,.0f}".replace(",", "."), 300),
        lines("", lambda i: f"{RR[i]:.0f} ms", 300),
        lines("RR-interval [ms]\n", lambda i: f"{RR[i]:.4f}", 300),
        lines("Jane Doe, at rest\n\n", lambda i: f"{RR[i]:.0f}", 300),
        lines("", lambda i: f"{ENDS[i] / 1000:.3f} {RR[i] / 1000:.3f}", 300),
        lines("0\n", lambda i: f"{ENDS[i] / 1000:.3f}", 300),
        lines(
            "date,rr,since start\n", lambda i: f"{at(ENDS[i], 1000):%F %T},{RR[i]},{ENDS[i]}", 300
        ),
        lines(f"{START}.000000, IBI\n", lambda i: f"{ENDS[i] / 1000:.6f},{RR[i] / 1000:.6f}", 300),
        lines("[Params]\nInterval=238\n[Trip]\n1\n2\n[HRData]\n", lambda i: f"{RR[i]:.0f}", 300),
        ", ".join(f"{rr:.0f}" for rr in RR),
    ],
    ids=lambda text: text[:14],
)
def test_intervals_in_any_usual_form(tmp_path, text):
    loaded = Loaded(saved(tmp_path, text))
    assert (loaded.channels, loaded.rate_hz, loaded.gaps) == ([("rr", "rr", "ms")], None, [])
    assert_allclose(loaded.column, RR)
    assert loaded.recording.duration_s == pytest.approx(ENDS[-1] / 1000)


@pytest.mark.parametrize(("lost", "delay_ms"), [(1, 0), (20, 900)])
def test_time_that_no_interval_accounts_for_is_a_gap(tmp_path, lost, delay_ms):
    stamps_ms = ENDS + np.random.default_rng(0).uniform(0, delay_ms, 300)
    rows = [f"{stamps_ms[i]:.0f};{RR[i]}\n" for i in range(300) if not 100 <= i < 100 + lost]
    loaded = Loaded(saved(tmp_path, "time;RR\n" + "".join(rows)))
    assert loaded.gaps == [(100, 1)]
    assert loaded.gaps_s[0] * 1000 == pytest.approx(RR[100 : 100 + lost].sum(), abs=delay_ms + 1)


@pytest.mark.parametrize("record", ["100", "203", "208", "232"])
def test_real_counts_and_real_intervals_are_told_apart(tmp_path, record):
    base = str(shared(f"data/mitdb/{record}.hea").with_suffix(""))
    counts = wfdb.rdrecord(base, sampto=3600, physical=False).d_signal[:, 0]
    with pytest.raises(InputError, match="--rate"):
        Loaded(saved(tmp_path, "\n".join(map(str, counts))))
    intervals_ms = np.diff(wfdb.rdann(base, "atr").sample) * 1000 // 360
    assert Loaded(saved(tmp_path, "\n".join(map(str, intervals_ms)))).rate_hz is None


@pytest.mark.parametrize(("rate_hz", "middle", "gain"), [(100, 512, 0.2), (500, 1900, 0.7)])
def test_counts_in_the_range_of_intervals_are_not_taken_for_them(tmp_path, rate_hz, middle, gain):
    counts = middle + ecg_uv(rate_hz, 20) * gain
    with pytest.raises(InputError, match=r"--rate.*--kind rr"):
        Loaded(saved(tmp_path, "\n".join(f"{count:.0f}" for count in counts)))


@pytest.mark.parametrize(
    ("text", "message", "options"),
    [
        (lines("ecg\n", lambda i: f"{UV[i]}"), "--rate", {"rate_hz": 250}),
        (lines("time,ecg\n", lambda i: f"{i},{UV[i]}"), "--rate", {"rate_hz": 250}),
        (lines("time,a,b\n", lambda i: f"{i * 4},{UV[i]},1"), "--channels", {"channels": "a"}),
        (
            lines("", lambda i: f"{UV[i] + 900},{i % 9 + 1}1"),
            "--decimal",
            {"decimal": ",", "rate_hz": 250},
        ),
        (lines("# fs=500\nt (s),ecg\n", lambda i: f"{i / 250},1"), "--rate", {"rate_hz": 250}),
        (lines("RR (s)\n", lambda i: f"{RR[i]}", 300), "--unit", {"unit": "ms"}),
    ],
    ids=lambda value: str(value)[:12],
)
def test_a_doubt_names_the_option_that_settles_it(tmp_path, text, message, options):
    with pytest.raises(InputError, match=message):
        Loaded(saved(tmp_path, text))
    assert len(Loaded(saved(tmp_path, text), **options).column) in (len(UV), len(RR))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (" \n\n", "empty"),
        ("time,ecg\n", "no table of numbers"),
        ("Dear Jane,\nsee you on 3 May.\n", "no table of numbers"),
        ('{"ecg": [1, 2, 3]}', "JSON"),
        ("\x01\x02\x03\x00" * 99, "not text"),
        (lines("time,ecg\n", lambda i: f"{9000 - i * 4},{UV[i]}"), "backwards"),
        (lines("time_s,ecg\n", lambda i: f"{i / 250 + 1e8 * (i > 99)},{UV[i]}"), "limit is a week"),
        (lines("time,ecg\n", lambda i: f"{i * 4},{1e30 if i == 5 else UV[i]}"), "dwarfs"),
        (lines("time,ecg\n", lambda i: f"{i * 4},{'(7)' if i % 2 else 7}"), "has text in"),
    ],
    ids=lambda value: value[:12],
)
def test_a_bad_table_is_refused_with_its_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=f"recording.csv: .*{message}") as refusal:
        Loaded(saved(tmp_path, text))
    assert "Jane" not in str(refusal.value)


CELLS = [
    "",
    "0",
    "4",
    "812",
    "-3.5",
    "1,5",
    "1e308",
    "1e-320",
    "nan",
    '"',
    "time",
    "ecg",
    "rr",
    "12:00:01",
    "99:99",
    "2026-03-01T22:00:00Z",
    "31/02/2026 1:00",
    "# fs=0",
    "\0",
]


@settings(max_examples=200)
@given(
    header=st.sampled_from(["", "time,ecg\n", "time,rr\n", "rr\n", "# fs=250\n", "n,x,y,z\n"]),
    rows=st.lists(st.lists(st.sampled_from(CELLS), min_size=1, max_size=3), max_size=12),
    sound_rows=st.sampled_from([0, 1, 2, 30]),
    separator=st.sampled_from(",; "),
)
def test_any_text_is_read_or_refused(tmp_path_factory, header, rows, sound_rows, separator):
    rows = [[str(i * 800), "800"] for i in range(sound_rows)] + rows
    text = header.replace(",", separator) + "\n".join(map(separator.join, rows))
    path = saved(tmp_path_factory.getbasetemp(), text)
    try:
        recording = open_recording(path)
        assert recording.duration_s > 0
        assert sum(piece.length for chunk in recording.read(1e9) for piece in chunk) > 0
    except InputError as error:
        assert str(error).startswith(str(path))
