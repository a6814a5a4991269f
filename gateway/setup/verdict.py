"""The outcome of one of `doctor`'s checks."""

from dataclasses import dataclass
from enum import StrEnum


class Level(StrEnum):
    OK = "ok"
    WARNING = "warning"  # it records, but deserves a look
    FAULT = "FAULT"


@dataclass(frozen=True)
class Verdict:
    level: Level
    subject: str
    finding: str
    cure: str = ""


def ok(subject: str, finding: str) -> Verdict:
    return Verdict(Level.OK, subject, finding)


def warning(subject: str, finding: str, cure: str) -> Verdict:
    return Verdict(Level.WARNING, subject, finding, cure)


def fault(subject: str, finding: str, cure: str) -> Verdict:
    return Verdict(Level.FAULT, subject, finding, cure)
