"""Makes any text printable: finds fonts for it, measures it and breaks it into lines."""

import unicodedata
from contextlib import suppress
from functools import cache

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

MM_PER_PT = 25.4 / 72
_BASE_FAMILY = "DejaVu Sans"  # ships with matplotlib; Latin, Greek, Cyrillic, Hebrew and Arabic
_BOLD_WIDTH = 1.15


@cache
def _base_font() -> FT2Font:
    return FT2Font(font_manager.findfont(_BASE_FAMILY))


@cache
def _family_of(character: str) -> str | None:
    if _base_font().get_char_index(ord(character)):
        return _BASE_FAMILY
    for entry in font_manager.fontManager.ttflist:
        # matplotlib's others hold mathematics or placeholders, at the code points of real letters.
        if "mpl-data" not in entry.fname and entry.style == "normal":
            with suppress(OSError, RuntimeError):
                font = FT2Font(entry.fname)
                if font.scalable and font.get_char_index(ord(character)):
                    return entry.name
    return None


def printable(text: str) -> str:
    """A character that no installed font has is written as its code, such as [U+5C71]."""
    spaced = (
        " " if unicodedata.category(c) == "Cc" else c for c in unicodedata.normalize("NFC", text)
    )
    visible = (
        c for c in spaced if unicodedata.category(c) != "Cf"
    )  # such as a change of direction
    return "".join(c if _family_of(c) else f"[U+{ord(c):04X}]" for c in visible)


def families(text: str) -> list[str]:
    return list(dict.fromkeys([_BASE_FAMILY, *filter(None, map(_family_of, text))]))


@cache
def _width_em(character: str) -> float:
    if _family_of(character) != _BASE_FAMILY:
        return 1.0
    font = _base_font()
    font.set_size(100, 72)
    return font.load_char(ord(character)).linearHoriAdvance / 65536 / 100


def wrapped(text: str, width_mm: float, size_pt: float, *, bold: bool = False) -> list[str]:
    """Printable lines, broken at a space where there is one."""
    room_em = width_mm / MM_PER_PT / size_pt / (_BOLD_WIDTH if bold else 1)
    lines, line = [], ""
    for character in printable(text):
        if character != " " and sum(map(_width_em, line + character)) > room_em:
            done, space, rest = line.rpartition(" ")
            lines.append(done if space else line)
            line = rest if space else ""
        line += character
    return [*lines, line]
