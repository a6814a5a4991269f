import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from pipelines.rules.automaton import Automaton, set_bits
from pipelines.rules.rule import Range

BOUNDS = [-1.5, 0.0, 0.33, 40.0, 140.0]
BESIDE = [math.nextafter(bound, way) for bound in BOUNDS for way in (-math.inf, math.inf)]
ATTRIBUTES = st.sampled_from("abcd")


def as_range(bounds):
    try:
        return Range(**bounds)
    except ValidationError:
        return None


ranges = st.dictionaries(
    st.sampled_from(["min", "max", "above", "below"]), st.sampled_from(BOUNDS), max_size=2
)
patterns = st.dictionaries(ATTRIBUTES, ranges.map(as_range).filter(bool))
values = st.dictionaries(
    ATTRIBUTES, st.sampled_from([*BOUNDS, *BESIDE, None, math.nan]) | st.floats(-200, 200)
)


def plainly_within(value, bounds):
    return (
        value is not None
        and not math.isnan(value)
        and (bounds.min is None or value >= bounds.min)
        and (bounds.above is None or value > bounds.above)
        and (bounds.max is None or value <= bounds.max)
        and (bounds.below is None or value < bounds.below)
    )


@settings(max_examples=200)
@given(st.lists(patterns, max_size=8), st.lists(values, min_size=1, max_size=10))
def test_the_table_agrees_with_plain_range_checks(patterns, samples):
    automaton = Automaton(patterns)
    for sample in samples:
        expected = [
            number
            for number, pattern in enumerate(patterns)
            if all(plainly_within(sample.get(name), bounds) for name, bounds in pattern.items())
        ]
        assert list(set_bits(automaton.match(sample))) == expected


@pytest.mark.parametrize("bounds", [{"min": 5, "max": 4}, {"above": 5, "max": 5}])
def test_an_empty_range_is_refused(bounds):
    with pytest.raises(ValidationError, match="never match"):
        Range(**bounds)


def test_a_table_that_would_explode_is_refused():
    independent = [{name: Range(min=n, below=n + 1)} for name in "abcdefgh" for n in range(30)]
    with pytest.raises(ValueError, match="fewer distinct bounds"):
        Automaton(independent)
