from benchmarks import timing
from tests.support.recordings import shared


def test_yield_and_repeatability_on_real_chests():
    records = timing.real(shared("data/scg"))
    figures = timing.score(records)
    assert figures["timed_pct"] >= 88
    assert figures["pep_ms"] <= 6
    assert figures["lvet_ms"] <= 6
    # A jump to the neighbouring wave would spread PEP by 20 ms or more.
    assert max(record.column("pep_ms").std() for record in records) < 10
