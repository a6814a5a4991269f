"""The `fit` recordings as two-lead strips with a target for every sample."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import wfdb
from scipy.signal import butter, find_peaks, periodogram, resample_poly, sosfiltfilt

from benchmarks.annotated import records
from benchmarks.rhythm.labels import ALARM_FROM_S, FIBRILLATION, Span, read_labels, within
from pipelines.rhythm.network import Singles
from pipelines.signals import Floats

RATE_HZ = 125
RUN, QUIVER, EITHER = (1.0, 0.0), (1.0, 1.0), (1.0, np.nan)
PLAIN, UNKNOWN = (0.0, 0.0), (np.nan, np.nan)


@dataclass
class Strip:
    group: str
    record: str
    leads: Singles  # (2, samples)
    targets: Singles  # (2, samples): ventricular rhythm, fibrillation; NaN where unknown
    usual_s: Floats = field(default_factory=lambda: np.zeros(0))  # beats of the usual shape
    ectopic_s: Floats = field(default_factory=lambda: np.zeros(0))  # ventricular beats

    def mark(self, spans: list[Span], target: tuple[float, float]) -> None:
        inside = within(np.arange(self.leads.shape[1]) / RATE_HZ, spans)
        self.targets[:, inside] = np.array(target)[:, None]


def _read(record: Path, group: str, columns: tuple[int, int] = (0, -1)) -> Strip:
    data = wfdb.rdrecord(str(record))
    leads = data.p_signal.T[list(columns)]
    for lead in leads:  # a missing sample holds the last value, as it does in `analyze`
        lead[:] = lead[np.maximum.accumulate(np.isfinite(lead) * np.arange(len(lead)))]
    leads = resample_poly(np.nan_to_num(leads), RATE_HZ, round(data.fs), axis=1, padtype="edge")
    return Strip(group, record.name, leads.astype(np.float32), np.zeros(leads.shape, np.float32))


def _with_beat_labels(record: Path, group: str, columns: tuple[int, int] = (0, -1)) -> Strip:
    strip, labels = _read(record, group, columns), read_labels(record)
    strip.mark([(run[0] - 0.1, run[-1] + 0.3) for run in labels.ventricular_runs()], RUN)
    strip.mark(labels.spans("VFL"), QUIVER)
    strip.usual_s = labels.beats_s[np.isin(labels.symbols, list("NLR/"))]
    strip.ectopic_s = labels.beats_s[labels.symbols == "V"]
    return strip


def _dominant_hz(lead: Singles) -> float:
    hz, power = periodogram(lead, RATE_HZ, "hann", nfft=4 * RATE_HZ, detrend="linear")
    return float(hz[np.argmax(power * (hz > 1.5))])


def _with_rhythm_labels(record: Path) -> Strip:
    strip, labels = _read(record, "vfdb"), read_labels(record)
    strip.mark([(0, labels.rhythms[0][1]), *labels.spans("HGEA", "VER")], UNKNOWN)
    if labels.spans("VF", "VFIB"):  # the noise of a resuscitation may hide anything
        strip.mark(labels.spans("NOISE", "ASYS"), UNKNOWN)
    for start_s, end_s in labels.spans("VT"):  # which the labels keep after it has become flutter
        for part_s in np.arange(start_s, end_s, 4.0):
            fast = _dominant_hz(strip.leads[0, int(part_s * RATE_HZ) :][: 4 * RATE_HZ]) > 3.3
            strip.mark([(part_s, min(part_s + 4, end_s))], EITHER if fast else RUN)
    strip.mark(labels.spans(*FIBRILLATION), QUIVER)
    return strip


def _plain_peaks_s(lead: Singles) -> Floats:
    """Good enough for a median beat, and independent of the project's detectors."""
    band = sosfiltfilt(butter(2, (5, 25), "bandpass", fs=RATE_HZ, output="sos"), lead)
    band *= np.sign(np.percentile(band, (1, 99)).sum())
    peaks, _ = find_peaks(band, height=0.6 * np.percentile(band, 99), distance=0.3 * RATE_HZ)
    return np.asarray(peaks / RATE_HZ)


def _alarms(folder: Path) -> Iterator[Strip]:
    spans = json.loads(Path(__file__).with_name("alarm_spans.json").read_text())
    for name, facts in records(folder, "fit").items():
        ventricular = facts["alarm"].startswith("ventricular")
        runs, quivers = spans["run"].get(name, []), spans["fibrillation"].get(name, [])
        if facts["true"] and ventricular:
            if not runs and not quivers:
                continue
            strip = _read(folder / name, "true_alarm")
            strip.mark([(0, ALARM_FROM_S)], UNKNOWN)
            strip.mark(runs, RUN)
            strip.mark([(end_s, 70) for _, end_s in quivers], UNKNOWN)
            strip.mark(quivers, QUIVER)
        else:
            strip = _read(folder / name, "false_alarm" if ventricular else "other_alarm")
        strip.usual_s = _plain_peaks_s(strip.leads[0, : ALARM_FROM_S * RATE_HZ])
        yield strip


def read_strips(data: Path) -> list[Strip]:
    def paths(folder: str) -> list[Path]:
        return [data / folder / name for name in records(data / folder, "fit")]

    strips = list(_alarms(data / "alarms"))
    strips += [_with_rhythm_labels(path) for path in paths("vfdb")]
    strips += [_with_beat_labels(path, "mitdb") for path in paths("mitdb")]
    strips += [_with_beat_labels(path, "icu") for path in paths("icu")]
    for columns in ((0, 2), (1, 6), (3, 7)):
        strips += [_with_beat_labels(path, "ludb", columns) for path in paths("ludb")]
    return strips + [_read(data / "noise" / name, "noise") for name in ("bw", "em", "ma")]
