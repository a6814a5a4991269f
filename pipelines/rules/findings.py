"""What the transmit policy decides, and what a polled wearable reports."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from pipelines.findings import Finding


@dataclass(frozen=True, slots=True, kw_only=True)
class NodeWindow(Finding):
    """A polled wearable's own figures for a window, by attribute."""

    start_s: float
    end_s: float
    values: Mapping[str, float | None]


@dataclass(frozen=True, slots=True, kw_only=True)
class Transmission(Finding):
    """A window's summary, and what the policy saved on it."""

    table: ClassVar[str | None] = "transmissions"

    start_s: float
    end_s: float
    summary_hex: str  # 32 bytes; see summary.py
    sent_bytes: int  # this summary and the raw spans chosen since the previous one
    full_bytes: int  # this summary and the whole window
    reason: str  # the episodes that called for the window; empty if it was normal


@dataclass(frozen=True, slots=True, kw_only=True)
class RawSpan(Finding):
    """Signal that is to be sent. Spans never overlap."""

    table: ClassVar[str | None] = "raw_spans"

    start_s: float
    end_s: float
    reason: str
