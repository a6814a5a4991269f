"""`heartgate analyze`: recordings through the daemon's pipeline, into CSV files."""

import gc
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

import click

from gateway.commands.batch import Tally
from gateway.commands.file_options import Between, read_options
from gateway.commands.options import stages_config_option, stages_device_option
from gateway.commands.progress import progress_bar, say
from gateway.errors import HeartgateError, InputError
from gateway.files.analysis import DEFAULT_CHUNK_S, Analysis, Stretch, configured, with_detector
from gateway.files.archives import plain_name
from gateway.files.drafts import tidy_when_terminated
from gateway.files.formats import FORMATS, SUFFIXES, TEXT
from gateway.files.paths import distinct_recordings, folder_names
from gateway.files.progress import Progress
from gateway.files.recording import ReadOptions, open_recording
from gateway.files.results import Figures, write_results, write_summaries
from gateway.files.workers import default_jobs, each_done
from pipelines.catalog import stage_class
from pipelines.pipeline import Plan


@click.command(epilog=f"Formats: {', '.join(each.name for each in FORMATS)}.")
@click.argument("recordings", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option(
    "--out",
    required=True,
    type=click.Path(file_okay=False, path_type=Path),
    help="Results go to a folder in here, named after each recording.",
)
@read_options
@click.option(
    "--detector",
    metavar="NAME",
    help="default, pan_tompkins, so_chan, wqrs, mwqrs, hdig or threshold.",
)
@click.option("--height-cm", type=Between(50, 250), help="The wearer's height, for step length.")
@click.option(
    "--chunk-ms",
    type=Between(1, 86_400_000),
    default=DEFAULT_CHUNK_S * 1000,
    help="The block size fed to the stages. It does not change the findings.",
)
@stages_config_option
@stages_device_option
@click.option(
    "--report", is_flag=True, help="Also write report.pdf, a printable Holter-style report."
)
@click.option(
    "--jobs",
    type=click.IntRange(1, 256),
    metavar="N",
    help="How many recordings to work on at once. By default, one a core.",
)
def analyze(
    recordings: tuple[Path, ...],
    out: Path,
    options: ReadOptions,
    detector: str | None,
    height_cm: float | None,
    chunk_ms: float,
    config_path: Path | None,
    device: str | None,
    report: bool,
    jobs: int | None,
) -> None:
    """Run recordings through the daemon's pipeline.

    A folder or a ZIP archive stands for the recordings in it. A file may be packed with gzip.
    """
    gc.set_threshold(20_000)  # findings are many, and hold no cycles to search for
    plan, wearer = configured(config_path, device)
    if detector is not None:
        plan = with_detector(plan, detector)
    if height_cm is not None:
        wearer = wearer.model_copy(update={"height_cm": height_cm})
    paths = distinct_recordings(recordings)
    folders = {path: out / name for path, name in zip(paths, folder_names(paths), strict=True)}

    def analyze_one(path: Path, progress: Progress) -> Figures:
        analysis = Analysis(open_recording(path, options), plan, wearer, chunk_ms / 1000)
        stretches = _watched(analysis, progress)
        if report:
            return _write_with_report(analysis, plan, stretches, folders[path])
        return write_results(analysis, stretches, folders[path])

    jobs = min(jobs or default_jobs(), len(paths))
    if jobs > 1:
        _load_once(plan, list(paths))
    tally, rows = Tally(paths, "analysed"), []
    label = f"{len(paths)} recordings" if len(paths) > 1 else next(iter(paths)).name
    with (
        tidy_when_terminated(),
        progress_bar(label) as progress,
        closing(each_done(list(paths), analyze_one, jobs, progress)) as outcomes,
    ):
        for path, outcome in zip(paths, outcomes, strict=True):
            if not isinstance(outcome, HeartgateError):
                for note in outcome["notes"]:
                    say(f"{path}: {note}", err=True)
                say(f"{path}: {_in_brief(outcome)} -> {folders[path]}")
                rows.append({"recording": str(path), "folder": folders[path].name, **outcome})
            elif tally.add(path, outcome):
                rows.append({"recording": str(path), "error": str(outcome)})
    if len(paths) > 1 and out.is_dir() and rows:
        say(f"all summaries -> {write_summaries(rows, out)}")
    tally.close()


def _load_once(plan: Plan, paths: list[Path]) -> None:
    """What is loaded before the processes part is loaded, and held in memory, only once."""
    for name in plan.stages:
        stage_class(name)
    for each in {SUFFIXES.get(plain_name(path).suffix.lower(), TEXT) for path in paths}:
        with suppress(InputError):  # each such recording will say so
            each.reader()
    gc.freeze()  # a collection would touch it all, and so copy it


def _write_with_report(
    analysis: Analysis, plan: Plan, stretches: Iterator[Stretch], folder: Path
) -> Figures:
    from gateway.report.of_file import FILE_NAME, reported  # matplotlib is slow to load

    passed_on = reported(analysis, plan, stretches, folder / FILE_NAME)
    return write_results(analysis, passed_on, folder, also=[FILE_NAME])


def _watched(analysis: Analysis, progress: Progress) -> Iterator[Stretch]:
    for stretch in analysis:
        progress(stretch.until_s / analysis.recording.duration_s)
        yield stretch


def _in_brief(figures: Figures) -> str:
    parts = [f"{figures['duration_s']:.0f} s", f"{figures['beats']} beats"]
    if rate_bpm := figures["median_heart_rate_bpm"]:
        parts.append(f"median {rate_bpm:.1f} bpm")
    return ", ".join(parts)
