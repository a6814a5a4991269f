import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.support.files import Loaded, saved
from tests.support.tables import MV, UV, lines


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


@pytest.mark.parametrize(
    "text",
    [
        lines("time,mV\n", lambda i: f"{i * 4},{UV[i] % 999}"),
        lines("# fs=250\nseq,mV\n", lambda i: f"{i % 16},{UV[i] % 999}"),
        lines("mV,time\n", lambda i: f"{UV[i] % 999},{i * 4}"),
        lines("Time (min),ecg\n", lambda i: f"{i / 15_000:.8f},{UV[i] % 999}"),
        lines("1234\nECG at 250 Hz\n", lambda i: f"{UV[i] % 999}"),
        lines("", lambda i: f"{i * 4:<8}{UV[i] % 999}"),
        lines("", lambda i: f"{i * 4} {UV[i] % 999}", 300) + "\0" * 500,
    ],
    ids=["unit", "counter", "reversed", "minutes", "number as title", "starts as EDF", "zeros"],
)
def test_tables_that_resemble_something_else(tmp_path, text):
    loaded = Loaded(saved(tmp_path, text))
    assert (loaded.rate_hz, loaded.gaps) == (250, [])
    assert_allclose(loaded.column[:300], UV[:300] % 999)


@pytest.mark.parametrize(
    ("title", "separator"), [("Doe, Jane", ","), ("JANE DOE", " "), ("Jane Doe;1951-05-03", ";")]
)
def test_a_personal_title_as_wide_as_the_table_names_no_channel(tmp_path, title, separator):
    loaded = Loaded(saved(tmp_path, lines(f"{title}\n", lambda i: f"{i * 4}{separator}{UV[i]}")))
    assert loaded.channels == [("signal_0", "ecg", "")]
    assert loaded.recording.notes[0].startswith("signal_0: ")


@pytest.mark.parametrize("header", ["Value", "Left,Value"])
def test_a_heading_that_is_not_kept_still_chooses_its_column(tmp_path, header):
    text = lines(f"{header}\n", lambda i: "5.5," * header.count(",") + f"{UV[i]}.0")
    assert_allclose(Loaded(saved(tmp_path, text), channels="value", rate_hz=250).column, UV)


def test_a_heading_like_a_formula_is_only_a_name(tmp_path):
    loaded = Loaded(saved(tmp_path, lines("time,ecg,=A1+1\n", lambda i: f"{i * 4},{UV[i]},7")))
    assert loaded.channels == [("ecg", "ecg", ""), ("=A1+1", "other", "")]


def test_a_setting_as_wide_as_the_table_is_no_header(tmp_path):
    path = saved(tmp_path, lines("# fs = 250\n", lambda i: f"{UV[i]} 5 {-UV[i]}"))
    assert Loaded(path, channels="2").channels == [("signal_2", "ecg", "")]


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
