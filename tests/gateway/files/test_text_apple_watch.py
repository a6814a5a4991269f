import csv

import pytest
from numpy.testing import assert_allclose

from gateway.errors import InputError
from tests.support.files import Loaded, saved
from tests.support.tables import MOMENT, UV, lines

HEAD = (
    'Name,Jane Doe\nBorn,"3 May 1951"\nRecorded,2026-03-01 23:00:00 +0100\nSymptoms,\n'
    'Software,1.90\nDevice,"Watch5,1"\n{}\n\n\n{}\n{}\n\n'
)
VALUES_UV = UV * 1.5 + 0.125  # some are over a thousand

# language: (its lines for rate, lead and unit; its marks for thousands, decimals and minus)
LANGUAGES = {
    "en": (("Sample Rate,250.5 hertz", "Lead,Lead I", "Unit,µV"), ("", ".", "-")),
    "de": (("Messrate,250,5\u00a0Hertz", "Ableitung,Ableitung I", "Einheit,µV"), ("", ",", "-")),
    "fr": (
        ('Fréquence,"250,5 hertz"', "Dérivation,Dérivation I", "Unité,µV"),
        ("\u202f", ",", "-"),
    ),
    "nl": (("Meetfrequentie,250,5 hertz", "Afleiding,Afleiding I", "Eenheid,µV"), (".", ",", "-")),
    "sv": (("Frekvens,250,5 hertz", "Avledning,Avledning I", "Enhet,µV"), ("\u00a0", ",", "−")),
    "pl": (("Próbkowanie,250,5 herca", "Odprowadzenie,I", "Jednostka,µV"), ("", ",", "-")),
    "ru": (("Частота,250,5 герца", "Отведение,Отведение I", "Единица,мкВ"), ("", ",", "-")),
    "zh": (("采样速率,250.5赫兹", "导联,导联I", "单位,µV"), ("", ".", "-")),
    "he": (("קצב דגימה,250.5 הרץ", "ליד,ליד I", "יחידה,µV"), ("", ".", "\u200e-")),
}


def export_in(language):
    settings, marks = LANGUAGES[language]
    spelling = dict(zip(map(ord, ",.-"), marks, strict=True))
    return lines(HEAD.format(*settings), lambda i: f"{VALUES_UV[i]:,}".translate(spelling))


def check(path):
    loaded = Loaded(path)
    assert (loaded.rate_hz, loaded.gaps, loaded.recording.start) == (250.5, [], MOMENT)
    assert [channel[1:] for channel in loaded.channels] == [("ecg", "mV")]
    assert_allclose(loaded.column, VALUES_UV / 1000)
    assert "Jane" not in repr((loaded.stream, loaded.recording.notes))


@pytest.mark.parametrize("language", LANGUAGES)
def test_in_any_language(tmp_path, language):
    check(saved(tmp_path, export_in(language)))


def saved_again(folder, language, change=list, **dialect):
    rows = list(csv.reader(export_in(language).splitlines()))
    width = max(map(len, rows))
    with (folder / "r.csv").open("w", encoding="utf-8", newline="") as file:
        padded = (change([*row, *[""] * (width - len(row))]) for row in rows)
        csv.writer(file, **dialect).writerows(padded)
    return folder / "r.csv"


@pytest.mark.parametrize("language", ["en", "de", "pl"])
@pytest.mark.parametrize(
    "dialect", [{}, {"delimiter": ";"}, {"delimiter": "\t"}, {"quoting": csv.QUOTE_ALL}], ids=str
)
def test_saved_again_by_a_spreadsheet(tmp_path, language, dialect):
    check(saved_again(tmp_path, language, **dialect))


@pytest.mark.parametrize("change", [reversed, lambda cells: ["", *cells]])
def test_moved_columns_are_read_unless_they_part_a_number(tmp_path, change):
    check(saved_again(tmp_path, "en", change))
    with pytest.raises(InputError, match="as it was exported"):
        Loaded(saved_again(tmp_path, "de", change))
