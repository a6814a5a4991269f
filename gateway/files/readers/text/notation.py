"""How a text file spells its cells, numbers and times."""

import csv
import re
from collections.abc import Iterable
from datetime import date, datetime
from enum import Enum, auto

SPACES = " "  # as a separator: any run of blanks
ONE_COLUMN = "\x1f"  # as a separator: none
COMMENT_MARKS = ("#", "%", "//")

MISSING_WORDS = frozenset(
    {"", "nan", "-nan", "na", "n/a", "null", "none", "-", "--", "!", "?", "inf", "-inf"}
    | {"#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?"}  # a spreadsheet's errors
)
IGNORED_IN_NUMBERS = " \u00a0\u202f\u2009'’"  # padding, and marks between thousands
TYPED_UNIT = r"(?: ?(?P<unit>[mµμu]?[sV]|m?g))"  # after the number, in its cell

# A time of day, or an elapsed time; a date may stand before it and a zone after.
CLOCK = (
    r"(?P<date>.*?)[T\s,_]*(?<![\d:])(?:(?P<hours>\d{1,3}):)?(?P<minutes>\d{1,2}):"
    r"(?P<seconds>\d{1,2}(?:[.,:]\d+)?)\s*(?P<half>[AaPp][Mm])?\s*(?P<zone>Z|UTC|[-+]\d\d:?\d\d)?"
)
_NUMBER = re.compile(
    r"[-+−]?(\d+|\d{1,3}([.,  \u00a0\u202f\u2009'’]\d{3})+|(?=[.,]\d))(\.\d*|,\d+)?"
    rf"([eE][-+]?\d+)?{TYPED_UNIT}?"
)
_DATE = re.compile(r"(\d{4}|\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d?)")


class Cell(Enum):
    EMPTY = auto()
    NUMBER = auto()
    TIME = auto()
    DATE = auto()
    TEXT = auto()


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


def classify(cell: str) -> Cell:
    if cell.casefold() in MISSING_WORDS:
        return Cell.EMPTY
    if len(cell) > 60:
        return Cell.TEXT
    if _NUMBER.fullmatch(cell):
        return Cell.NUMBER
    if (found := re.fullmatch(CLOCK, cell)) and (not found["date"] or _is_date(found["date"])):
        return Cell.TIME
    return Cell.DATE if _DATE.fullmatch(cell) else Cell.TEXT


def unit_in(cell: str) -> str:
    found = _NUMBER.fullmatch(cell)
    return (found and found["unit"]) or ""


def _is_date(text: str) -> bool:
    return bool(_DATE.fullmatch(text)) or date_of(text) is not None


def date_of(text: str) -> date | None:
    """None if it is no date, or if day and month could be either way round."""
    try:
        if not (found := _DATE.fullmatch(text)):
            return _spelled_date(text)
        first, mark, second, third = int(found[1]), found[2], int(found[3]), int(found[4])
        if first > 31:
            return date(first, second, third)
        year = third if third > 99 else 2000 + third
        if mark == "." or first > 12 or first == second:
            return date(year, second, first)
        return date(year, first, second) if second > 12 else None
    except ValueError:
        return None


def _spelled_date(text: str) -> date | None:
    words = " ".join(re.findall(r"\w+", text))
    for form in ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y"):
        try:
            return datetime.strptime(words, form).date()  # noqa: DTZ007
        except ValueError:
            continue
    return None


def is_grouped(cells: Iterable[str], mark: str) -> bool:
    """Whether `mark` parts thousands, as in a column with both 952 and 1,077."""
    numbers = [cell.lstrip("-+−") for cell in cells if classify(cell) is Cell.NUMBER]
    marked = [number for number in numbers if mark in number]
    form = re.compile(rf"[1-9]\d{{0,2}}(\{mark}\d{{3}})+([^\d{mark}]\d*)?")
    if not marked or not all(form.fullmatch(number) for number in marked):
        return False
    twice = any(len(re.findall(r"[.,]", number)) > 1 for number in marked)
    return twice or len(marked) < 0.98 * len(numbers)


def decimal_mark(cells: Iterable[str]) -> str | None:
    """None if no number has a mark."""
    numbers = [cell for cell in cells if classify(cell) is Cell.NUMBER]
    if is_grouped(numbers, "."):
        return ","
    commas = sum("," in number for number in numbers)
    points = sum("." in number for number in numbers)
    if not commas and not points:
        return None
    return "," if commas > points and not is_grouped(numbers, ",") else "."
