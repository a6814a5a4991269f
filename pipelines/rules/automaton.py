"""The smart-clothing platform's reconfigurable state machine.

All patterns' bounds cut each attribute's axis into intervals. Those, and one more for "unknown",
are the attribute's symbols. A state is the set of patterns that the symbols so far have not ruled
out, kept as the bits of an integer; equal sets share a state. So matching takes one table step an
attribute, however many patterns there are.
"""

import math
from array import array
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from operator import xor

from pipelines.rules.rule import Range

# Compiling stops at either limit, which keeps it to about a second and 50 MB.
MAX_CELLS = 2_000_000
MAX_STATES = 100_000

Pattern = Mapping[str, Range]


@dataclass(frozen=True)
class _Step:
    attribute: str
    cuts: list[float]
    table: Sequence[int]  # a row a state, a column a symbol; the last column is "unknown"


class Automaton:
    def __init__(self, patterns: Sequence[Pattern]) -> None:
        self._steps: list[_Step] = []
        self.cells = 0
        states = [(1 << len(patterns)) - 1]
        for attribute in sorted({name for pattern in patterns for name in pattern}):
            cuts, survivors = _alphabet(patterns, attribute)
            self.cells += len(states) * len(survivors)
            following: dict[int, int] = {}
            table = array("I")
            for state in states:
                if self.cells > MAX_CELLS or len(following) > MAX_STATES:
                    raise ValueError(
                        f"these rules need a table of more than {MAX_CELLS:,} cells or "
                        f"{MAX_STATES:,} states; use fewer distinct bounds, or fewer rules that "
                        "overlap on different attributes"
                    )
                table.extend([following.setdefault(state & s, len(following)) for s in survivors])
            self._steps.append(_Step(attribute, cuts, table))
            states = list(following)
        self._accepted = states

    def match(self, values: Mapping[str, float | None]) -> int:
        """Bit n is set if pattern n matches. An unknown value matches no range."""
        state = 0
        for step in self._steps:
            value, unknown = values.get(step.attribute), len(step.cuts) + 1
            known = value is not None and math.isfinite(value)
            symbol = bisect_right(step.cuts, value or 0.0) if known else unknown
            state = step.table[state * (unknown + 1) + symbol]
        return self._accepted[state]


def _alphabet(patterns: Sequence[Pattern], attribute: str) -> tuple[list[float], list[int]]:
    """An attribute's cuts, and for each of its symbols the patterns that accept it."""
    spans = {n: p[attribute].half_open for n, p in enumerate(patterns) if attribute in p}
    cuts = sorted({bound for span in spans.values() for bound in span if bound != -math.inf})
    indifferent = sum(1 << n for n in range(len(patterns)) if n not in spans)
    toggles = [indifferent] + [0] * len(cuts)
    for n, span in spans.items():
        for bound in span:
            toggles[bisect_right(cuts, bound)] ^= 1 << n
    return cuts, [*accumulate(toggles, xor), indifferent]


def set_bits(bits: int) -> Iterator[int]:
    while bits:
        lowest = bits & -bits
        yield lowest.bit_length() - 1
        bits ^= lowest
