"""Measures the rhythm episodes against labelled recordings.

python -m benchmarks.rhythm.measure DATA [--split test] [--first-lead] [--only vfdb,mitdb]
"""

import argparse
import json
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.annotated import records
from benchmarks.rhythm.labels import ALARM_FROM_S, FIBRILLATION, Labels, Span, read_labels, within
from gateway.files.analysis import Analysis
from gateway.files.recording import ReadOptions, open_recording
from pipelines.findings import Episode, Finding, Priority
from pipelines.pipeline import Pipeline, Plan
from pipelines.rules.transmit import WINDOW_S
from pipelines.signals import Block, Channel, Kind, Stream
from pipelines.stage import Context

PLAN = Plan(("beats", "quality", "rhythm", "atrial_fibrillation"))
VENTRICULAR = ("ventricular_tachycardia", "ventricular_fibrillation")
RUN = "ventricular_run"
SLACK_S = 2.0  # between the edges of a label and of an episode

Finder = Callable[[Path], list[Episode]]
Figures = dict[str, Any]
Records = Mapping[str, Mapping[str, Any]]  # by name, with their entry in truth.json


def find_episodes(record: Path, channels: str | None = None) -> list[Episode]:
    analysis = Analysis(open_recording(record, ReadOptions(channels=channels)), PLAN)
    return _last_states(finding for stretch in analysis for finding in stretch.findings)


def _last_states(found: Iterable[Finding]) -> list[Episode]:
    return list({(e.name, e.onset_s): e for e in found if isinstance(e, Episode)}.values())


def _end_s(episode: Episode) -> float:
    return np.inf if episode.end_s is None else episode.end_s


def _overlaps(episode: Episode, span: Span) -> bool:
    return episode.onset_s <= span[1] + SLACK_S and _end_s(episode) >= span[0] - SLACK_S


def _percent(part: float, whole: float) -> float | None:
    return round(100 * float(part / whole), 2) if whole else None


def _labelled(folder: Path, names: Records, find: Finder) -> Iterator[tuple[Labels, list[Episode]]]:
    for name in names:
        yield read_labels(folder / name), find(folder / name)


def monitor_alarms(folder: Path, names: Records, find: Finder = find_episodes) -> Figures:
    """The PhysioNet Challenge 2015 score, in which a missed alarm counts five times."""
    kinds: dict[str, Counter[str]] = {}
    for name, facts in names.items():
        found = [e for e in find(folder / name) if e.name == facts["alarm"]]
        raised = any(_end_s(episode) >= ALARM_FROM_S for episode in found)
        outcome = (("dropped", "false"), ("missed", "kept"))[facts["true"]][raised]
        kinds.setdefault(facts["alarm"], Counter())[outcome] += 1
    n = sum(kinds.values(), Counter[str]())
    right = n["kept"] + n["dropped"]
    return {
        "score": _percent(right, right + n["false"] + 5 * n["missed"]),
        "true_kept_pct": _percent(n["kept"], n["kept"] + n["missed"]),
        "false_dropped_pct": _percent(n["dropped"], n["dropped"] + n["false"]),
        **kinds,
    }


def fibrillation(folder: Path, names: Records, find: Finder = find_episodes) -> Figures:
    """How soon a ventricular alarm stands, in flutter or fibrillation of 8 s or more."""
    delays_s = []
    for labels, found in _labelled(folder, names, find):
        for name, start_s, end_s in labels.rhythms:
            if name in FIBRILLATION and end_s - start_s >= 8:
                alarms = [e for e in found if e.name in VENTRICULAR and _end_s(e) >= start_s]
                delays_s.append(min((e.raised_s for e in alarms), default=np.inf) - start_s)
    delays = np.array(delays_s)
    fresh = delays[(delays > 0) & (delays <= 10)]
    return {
        "episodes": len(delays),
        "within_10_s": int((delays <= 10).sum()),
        "already_standing": int((delays <= 0).sum()),
        "median_delay_of_others_s": round(float(np.median(fresh)), 1) if len(fresh) else None,
    }


def _justified(episode: Episode, labels: Labels) -> bool:
    """By three or more ventricular beats in a row, or by 4 s without a beat outside flutter."""
    flutter = labels.spans(*FIBRILLATION)
    if episode.name in (*VENTRICULAR, RUN):
        spans = [(run[0], run[-1]) for run in labels.ventricular_runs()] + flutter
        return any(_overlaps(episode, span) for span in spans)
    beats_s = labels.beats_s
    spans = [(beats_s[i], beats_s[i + 1]) for i in np.flatnonzero(np.diff(beats_s) >= 4)]
    return any(_overlaps(episode, span) for span in spans) and not any(
        _overlaps(episode, span) for span in flutter
    )


def everyday(folder: Path, names: Records, find: Finder = find_episodes) -> Figures:
    """False critical alarms, and the labelled episodes for which the raw signal is asked."""
    days, false, false_runs = 0.0, Counter[str](), 0
    asked = {"ventricular_runs": Counter[str](), "atrial_fibrillation": Counter[str]()}
    for labels, found in _labelled(folder, names, find):
        days += float(labels.beats_s[-1]) / 86_400
        critical = [e for e in found if e.priority is Priority.CRITICAL and e.alarm]
        false.update(e.name for e in critical if not _justified(e, labels))
        false_runs += sum(e.name == RUN and not _justified(e, labels) for e in found)
        runs = [(run[0], run[-1]) for run in labels.ventricular_runs()]
        for key, spans in zip(asked, (runs, labels.spans("AFIB")), strict=True):
            for span in spans:
                window = (span[0] - span[0] % WINDOW_S, span[1] - span[1] % WINDOW_S + WINDOW_S)
                asked[key].update(
                    labelled=1,
                    marked=int(any(e.send_raw and _overlaps(e, span) for e in found)),
                    in_marked_window=int(any(e.send_raw and _overlaps(e, window) for e in found)),
                )
    return {
        "hours": round(24 * days, 1),
        "false_critical": false,
        "false_critical_per_day": round(false.total() / days, 1) if days else None,
        "false_runs": false_runs,
        **asked,
    }


def atrial(folder: Path, names: Records) -> Figures:
    """Beat-by-beat agreement, given the labelled beats' intervals as a strap would send them."""
    strap = Stream("rr", None, (Channel("rr", Kind.RR, "ms", 0.001),))
    table = np.zeros(4, int)
    for name in names:
        labels = read_labels(folder / name)
        counts = np.diff(np.round(labels.beats_s * 1e6)).astype(np.int32)[:, None]
        pipeline = Pipeline(Plan(("intervals", "atrial_fibrillation")), Context((strap,)))
        found = _last_states(pipeline.feed([Block("rr", 0, counts)], final=True))
        said = within(labels.beats_s - labels.beats_s[0], [(e.onset_s, _end_s(e)) for e in found])
        table += np.bincount(2 * within(labels.beats_s, labels.spans("AFIB")) + said, minlength=4)
    cleared, false, missed, caught = table
    return {"se": _percent(caught, caught + missed), "sp": _percent(cleared, cleared + false)}


MEASURES = {"alarms": monitor_alarms, "vfdb": fibrillation, "mitdb": everyday, "nstdb": everyday}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--split", default="test", choices=("fit", "test", "all"))
    parser.add_argument("--first-lead", action="store_true")
    parser.add_argument("--only", default=",".join([*MEASURES, "ltafdb", "nsrdb"]))
    args = parser.parse_args()
    find = partial(find_episodes, channels="0" if args.first_lead else None)
    for name in args.only.split(","):
        folder = args.data / name
        names = records(folder, args.split)
        figures = MEASURES[name](folder, names, find) if name in MEASURES else atrial(folder, names)
        print(name, json.dumps(figures), flush=True)


if __name__ == "__main__":
    main()
