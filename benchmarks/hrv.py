"""The error of SDNN and RMSSD in sinus rhythm, against the values from the reference labels.

python -m benchmarks.hrv DATA [--detector NAME]
"""

import argparse
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from benchmarks.annotated import Annotated, annotated
from gateway.files.analysis import Analysis
from gateway.files.scoring.comparison import Reference
from pipelines.ecg.beats import BeatSettings
from pipelines.ecg.detector import DETECTORS
from pipelines.findings import Finding
from pipelines.hrv.findings import HrvWindow
from pipelines.pipeline import Plan
from pipelines.signals import Floats

NORMAL_SYMBOLS = list("NLR")  # a sinus beat, however it is conducted
LEAST_NORMAL_SHARE = 0.8


def labelled_values(reference: Reference, start_s: float, end_s: float) -> Floats | None:
    """SDNN and RMSSD, if the window is all sinus rhythm and its intervals are mostly normal."""
    rhythms = {name for name, (a, b) in reference.rhythms if a < end_s and b > start_s}
    inside = (reference.times_s[1:] > start_s) & (reference.times_s[1:] <= end_s)
    normal = np.isin(reference.symbols, NORMAL_SYMBOLS)
    nn_ms = np.where(normal[1:] & normal[:-1], 1000 * np.diff(reference.times_s), np.nan)[inside]
    if rhythms != {"N"} or np.isfinite(nn_ms).mean() < LEAST_NORMAL_SHARE:
        return None
    return np.array([np.nanstd(nn_ms, ddof=1), np.sqrt(np.nanmean(np.diff(nn_ms) ** 2))])


def findings_of(record: Annotated, detector: str = "default") -> list[Finding]:
    settings = BeatSettings.model_validate({"detector": detector})
    plan = Plan(("beats", "quality", "hrv"), {"beats": settings})
    return [found for stretch in Analysis(record.recording, plan) for found in stretch.findings]


def errors_pct(reference: Reference, findings: Iterable[Finding]) -> Iterator[Floats]:
    """For each sinus window, the errors of SDNN and RMSSD. An unknown value counts as 100 %."""
    for window in (each for each in findings if isinstance(each, HrvWindow)):
        if (truth := labelled_values(reference, window.start_s, window.end_s)) is not None:
            yield 100 * np.abs(np.array([window.sdnn_ms or 0, window.rmssd_ms or 0]) / truth - 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", type=Path, help="the folder that holds mitdb")
    parser.add_argument("--detector", default="default", choices=list(DETECTORS))
    parser.add_argument("--split", default="test", choices=["fit", "test"])
    args = parser.parse_args()
    records = annotated(args.recordings / "mitdb", args.split)
    errors = np.array(
        [row for r in records for row in errors_pct(r.reference, findings_of(r, args.detector))]
    )
    print(f"{len(errors)} sinus windows, {int((errors[:, 0] == 100).sum())} of them unknown")
    for name, column in zip(("SDNN", "RMSSD"), errors.T, strict=True):
        median, high = np.percentile(column, [50, 90])
        print(f"{name} error: median {median:.2f} %, 90th percentile {high:.1f} %")


if __name__ == "__main__":
    main()
