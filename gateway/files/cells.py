"""How values are written in CSV cells."""

import math

_FORMULA_STARTS = ("=", "+", "-", "@")


def text_cell(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running the text as a formula."""
    risky = text.lstrip().startswith(_FORMULA_STARTS) or text.startswith(("\t", "\r", "\n"))
    return f"'{text}" if risky else text


def cell(value: object, decimals: int = 4) -> object:
    """What to hand to `csv.writer`, which leaves None empty."""
    if isinstance(value, float):
        return round(float(value), decimals) + 0.0 if math.isfinite(value) else None
    if isinstance(value, str):
        return text_cell(value)
    if isinstance(value, bool):
        return "true" if value else "false"
    return value


def decimals_of(column: str) -> int:
    return 2 if column.endswith(("_ms", "_bpm", "_pct")) else 4
