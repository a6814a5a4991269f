"""A step as the counters give it."""

from typing import NamedTuple


class Footfall(NamedTuple):
    time_s: float
    length: float  # as a share of the wearer's height
