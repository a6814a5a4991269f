"""Finds the table in a text file: its encoding, separator, header and first row of numbers.

Everything is decided from the file's opening. Its later lines show what a row looks like; the
table starts at the first line like them, the header is just above, and the rest is preamble.
"""

import codecs
import csv
import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from statistics import fmean
from unicodedata import normalize

from gateway.files.channels import Column, is_unit, kind_of
from gateway.files.readers.text.notation import Cell, classify, decimal_mark, is_grouped, unit_in
from gateway.files.source import MAX_CHANNELS, UnreadableError

SPACES = " "  # as a separator: any run of blanks
ONE_COLUMN = "\x1f"  # as a separator: none
DECODING_ERRORS = "heartgate-legacy"
COMMENT_MARKS = ("#", "%", "//")

_OPENING_BYTES = 1 << 20
_MAX_PREAMBLE_LINES = 500
_MARKS = {  # the longer marks first, as UTF-32's starts with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_LABEL = re.compile(r"(?<![\w:])([A-Za-z_]\w{0,30}) ?[:=] ?(?=-?\d)")  # Arduino's plotter
# The start of a line that states a fact, and so is no header.
_FACT = re.compile(
    r"\W*((name|patient|subject|date of birth|nom|dob)\b|birth|geburt|uni[td]|einheit)", re.I
)
_NOT_A_TABLE = "it holds no table of numbers, and is not WFDB, EDF, BDF or a Holter image"


def _as_legacy(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are not UTF-8 are Windows-1252. Digits, and mostly µ, are so in any code page."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(DECODING_ERRORS, _as_legacy)


@dataclass(frozen=True)
class Layout:
    path: Path
    encoding: str
    separator: str
    rewrites: tuple[tuple[re.Pattern[str], str], ...]  # turn a logger's lines into plain rows
    skipped_lines: int
    preamble: list[str]
    header_line: str
    names: list[str]  # empty strings where there is no header
    units: list[str]
    contents: list[Cell]  # what each column mostly holds
    decimals: list[str]  # each column's decimal mark
    first_row: list[str]


def find_layout(path: Path, decimal: str | None) -> Layout:
    encoding, lines = _opening(path)
    rewrites, labels = _rewrites(lines)
    plain = lines
    for pattern, replacement in rewrites:
        plain = pattern.sub(replacement, "\n".join(plain)).split("\n")
    body = _body(plain)
    separator = _separator(body, plain, decimal)
    rows = [split(line, separator) for line in body]
    contents = _contents(rows)
    start = _first_row(plain, separator, contents)
    preamble = [line.strip() for line in lines[:start] if line.strip(' \t,;|"')]
    header_line, names, units = _header(preamble, separator, contents)
    width = max(len(names), len(contents))
    if width > MAX_CHANNELS:
        raise UnreadableError(f"it has {width:,} columns; save it with a row for each sample")
    rows = [split(line, separator) for line in plain[start : start + 1000]] + rows
    rows = [_padded(row, width) for row in rows]
    if labels and not names:
        names = [""] * (width - len(labels)) + labels
    shown = [decimal or decimal_mark(cells) for cells in zip(*rows, strict=True)]
    usual = "," if "," in shown and separator != "," else "."  # for columns of whole numbers
    marks = [mark or usual for mark in shown]
    units = [
        unit or unit_in(cell) for unit, cell in zip(_padded(units, width), rows[0], strict=True)
    ]
    contents += [Cell.EMPTY] * (width - len(contents))
    return Layout(
        path, encoding, separator, rewrites, start, preamble, header_line,
        _padded(names, width), units, contents, marks, rows[0],
    )  # fmt: skip


def split(line: str, separator: str) -> list[str]:
    """A line's cells, trimmed, without the empty ones at its end."""
    if separator == SPACES:
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    cells = [cell.strip().strip("'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _padded(cells: list[str], width: int) -> list[str]:
    return [*cells, *[""] * width][:width]


def _opening(path: Path) -> tuple[str, list[str]]:
    with path.open("rb") as file:
        opening = file.read(_OPENING_BYTES)
    encoding = _encoding(opening)
    text = opening.decode(encoding, errors=DECODING_ERRORS)
    if len(re.findall(r"[\x00-\x08\x0e-\x19]", text[:4096])) > min(len(text), 4096) / 50:
        raise UnreadableError("it is not text, WFDB, EDF, BDF or a Holter image")
    if not text.strip():
        raise UnreadableError("the file is empty")
    if re.match(r'\s*(<[?!a-zA-Z]|\{\s*"|\[\s*\{)', text):
        raise UnreadableError("it is XML or JSON; export the samples from the app as CSV or EDF")
    lines = re.split(r"\r\n|\r|\n", text)
    return encoding, lines[:-1] if len(opening) == _OPENING_BYTES else lines


def _encoding(opening: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if opening.startswith(mark):
            return encoding
    even, odd = opening[0:2000:2], opening[1:2000:2]
    for half, other, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if half.count(0) > len(half) / 2 and other.count(0) < len(other) / 10:
            return encoding
    return "utf-8"


def _body(lines: list[str]) -> list[str]:
    """Lines from well below any header."""
    filled = [
        line
        for line in lines[:3000]
        if re.search(r"\d", line) and not line.lstrip(' "').startswith(COMMENT_MARKS)
    ]
    if not filled:
        raise UnreadableError(_NOT_A_TABLE)
    return filled[len(filled) // 2 :][-300:]


def _rewrites(lines: list[str]) -> tuple[tuple[tuple[re.Pattern[str], str], ...], list[str]]:
    body = _body(lines)
    if len(body) == 1 and re.fullmatch(r"[-\d.,;\s\[\]]{80,}", body[0]):  # a list on one line
        between = r"[;\t]" if re.search(r"[;\t]", body[0]) else r"[,\s]"
        return ((re.compile(rf"(?<=\d){between}\s*|[\[\]]"), "\n"),), []
    rewrites, labels = [], []
    if fmean(" -> " in line for line in body) > 0.5:  # the stamps of Arduino's serial monitor
        separator = "," if "," in body[0] else "\t"
        rewrites.append((re.compile(" -> "), separator))
    if fmean(bool(_LABEL.search(line)) for line in body) > 0.5:
        labels = list(Counter(tuple(_LABEL.findall(line)) for line in body).most_common(1)[0][0])
        rewrites.append((_LABEL, ""))
    return tuple(rewrites), labels


def _separator(body: list[str], lines: list[str], decimal: str | None) -> str:
    unquoted = [re.sub(r'"[^"]*"', "0", line) for line in body]

    def share_with(mark: str) -> float:
        return fmean(mark in line for line in unquoted)

    def share_read(separator: str) -> float:
        return fmean(Cell.TEXT not in map(classify, split(line, separator)) for line in body)

    for separator in ";|\t":
        if share_with(separator) >= 0.5:
            mixed = separator == "\t" and share_read(SPACES) > share_read("\t")
            return SPACES if mixed else separator
    if share_read(ONE_COLUMN) >= 0.8:
        if share_with(",") > 0 and not _comma_is_in_numbers(unquoted, lines, decimal):
            return ","
        if share_with(" ") < 0.9 or unit_in(body[0]) or len({b.split()[0] for b in body}) < 3:
            return ONE_COLUMN
    return "," if share_with(",") and share_read(",") >= share_read(SPACES) else SPACES


def _comma_is_in_numbers(body: list[str], lines: list[str], decimal: str | None) -> bool:
    """Whether `27,648` is one number or two."""
    if decimal:
        return decimal == ","
    cells = [line.strip() for line in body]
    if any("." in cell for cell in cells):
        both = fmean("." in cell and "," in cell for cell in cells)
        return both < 0.75 and (is_grouped(cells, ".") or is_grouped(cells, ","))
    pairs = [found.groups() for cell in cells if (found := re.fullmatch(r"(-?\d+),(\d+)", cell))]
    if len(pairs) < 0.9 * len(cells) or any(re.match(r"0\d", tail) for _, tail in pairs):
        return True
    first = next((at for at, line in enumerate(lines) if re.fullmatch(r"[-\d, ]*\d *", line)), 0)
    above = [split(line, ",") for line in lines[:first] if line.strip()]
    if above and len(above[-1]) == 2:
        return is_unit(above[-1][1]) and not is_unit(above[-1][0])  # Apple's "Unit,µV"
    heads, tails = [int(head) for head, _ in pairs], {tail for _, tail in pairs}
    if all(a <= b for a, b in pairwise(heads)) and len(set(heads)) > 2:
        return False  # a time column
    if above or set(heads) <= {0, 1} or (len(tails) > 5 and max(map(len, tails)) == 1):
        return True
    raise UnreadableError(
        f"{cells[0]} may be one number or two; say --decimal comma or --decimal point"
    )


def _contents(rows: list[list[str]]) -> list[Cell]:
    width = min(max(map(len, rows)), MAX_CHANNELS + 1)
    contents = []
    for cells in zip(*(_padded(row, width) for row in rows), strict=True):
        seen = Counter(found for found in map(classify, cells) if found is not Cell.EMPTY)
        stray = seen.keys() == {Cell.TEXT} and seen.total() < len(rows) / 2
        seen[Cell.NUMBER] *= 5  # numbers mixed with text are a signal, whose faults are told
        contents.append(seen.most_common(1)[0][0] if seen.total() and not stray else Cell.EMPTY)
    while contents and contents[-1] is Cell.EMPTY:
        contents.pop()
    if Cell.NUMBER not in contents:
        raise UnreadableError(_NOT_A_TABLE)
    return contents


def _first_row(lines: list[str], separator: str, contents: list[Cell]) -> int:
    def is_row(line: str) -> bool:
        cells = split(line, separator)
        typed = [
            (cell, seen is usual)
            for cell, seen, usual in zip(cells, map(classify, cells), contents, strict=False)
            if usual in (Cell.NUMBER, Cell.TIME) and seen is not Cell.EMPTY
        ]
        misfits = [cell for cell, fits in typed if not fits]
        if not typed:
            return any(cell.strip("-") for cell in cells) and {*map(classify, cells)} == {
                Cell.EMPTY
            }
        # One mistyped number beside sound ones is still a row; a word beside them is a setting.
        mistyped = len(misfits) == 1 < len(typed) and re.search(r"(?<!\w)\d", misfits[0])
        return not misfits or bool(mistyped)

    if "[HRData]" in lines:  # Polar's .hrm has other numbers further up
        return lines.index("[HRData]") + 1
    for at, line in enumerate(lines[:_MAX_PREAMBLE_LINES]):
        if is_row(line):
            below = [is_row(other) for other in lines[at : at + 12] if other.strip(" \t,;|")]
            if fmean(below) >= 0.6 and len(below) > 1:
                return at
    raise UnreadableError(_NOT_A_TABLE)


def _header(
    preamble: list[str], separator: str, contents: list[Cell]
) -> tuple[str, list[str], list[str]]:
    """The header's line, its names, and the units of a row below it."""
    width = len(contents)

    def cells_of(line: str) -> list[str]:
        line = line.lstrip("".join(COMMENT_MARKS) + " ")
        if separator == ONE_COLUMN:
            return split(line, next((mark for mark in ";\t," if mark in line), separator))
        if separator == SPACES:  # names may hold blanks themselves
            wide = re.split(r"\s{2,}|\t", line)
            narrow = split(line, SPACES) if '"' in line else re.split(r"\s+(?![\[(])", line)
            return [cell.strip("\"'") for cell in (wide if len(wide) == width else narrow)]
        return split(line, separator)

    usable = [line for line in preamble if not re.fullmatch(r"[-=_\s|,;+]+", line)]
    rows = [(line, cells_of(normalize("NFKC", line))) for line in usable[-4:]]
    units: list[str] = []
    if len(rows) > 1 and _is_units(rows[-1][1]) and len(rows[-2][1]) >= len(rows[-1][1]):
        units = [cell.strip("()[]-") for cell in rows.pop()[1]]
    if not rows:
        return "", [], []
    line, names = rows[-1]
    is_setting = len(names) == 2 and width == 1 and (is_unit(names[1]) or names[1][:1].isdigit())
    is_fact = _FACT.match(line) and not any(kind_of(Column(name)) for name in names[1:])
    too_wide = len(names) > width and separator == SPACES
    if len(names) < width or too_wide or is_setting or is_fact or re.search("[{=]", line):
        return "", [], units if len(units) >= width else []
    return line, names[:1] if separator == ONE_COLUMN else names, units


def _is_units(cells: list[str]) -> bool:
    known = [is_unit(cell.strip("()[]")) for cell in cells]
    return any(known) and not _FACT.match(cells[0])
