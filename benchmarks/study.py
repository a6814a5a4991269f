"""`analyze` on a study's files, beside an earlier release in the same run.

    python -m benchmarks.study DATA --beside CHECKOUT [--only batch|csv] [--hours 24]

Each run is the whole command, with its default stages. CPU time counts all of its processes. The
clock means something only on a machine that is otherwise idle.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import click
import numpy as np

from benchmarks.file_writers import write_csv
from benchmarks.files import write_record

_OWN = Path(__file__).parents[1]
_FOLDER = click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path)

Times = tuple[float, float]  # CPU and clock, in seconds


def _analyze(checkout: Path, out: Path, *words: object) -> Times:
    def cpu_s() -> float:
        used = resource.getrusage(resource.RUSAGE_CHILDREN)
        return used.ru_utime + used.ru_stime

    command = [sys.executable, "-m", "gateway", "analyze", "--out", *map(str, (out, *words))]
    # An installed package has its bytecode, which a checkout may lack.
    environment = os.environ | {"PYTHONPATH": str(checkout), "PYTHONDONTWRITEBYTECODE": ""}
    before_s, started_s = cpu_s(), time.perf_counter()
    subprocess.run(command, cwd=checkout, env=environment, stdout=subprocess.DEVNULL, check=True)
    return cpu_s() - before_s, time.perf_counter() - started_s


def _in_turns(rounds: int, folder: Path, *runs: tuple[Path, list[Path]]) -> list[Times]:
    """The medians of each checkout on its files, since the machine's own speed wanders."""
    times = [
        [_analyze(tree, folder / "out", *paths) for tree, paths in runs] for _ in range(rounds)
    ]
    return [(cpu_s, clock_s) for cpu_s, clock_s in np.median(times, axis=0)]


def _show(label: str, ours: Times, theirs: Times, form: str = ".1f") -> None:
    cells = (f"{pair[at]:{form}}" for at in (0, 1) for pair in (ours, theirs))
    print(f"| {label} | {' | '.join(cells)} |", flush=True)


def _ratio(times: Times, base: Times) -> Times:
    return times[0] / base[0], times[1] / base[1]


def _batch(recordings: Path, beside: Path, folder: Path, rounds: int) -> None:
    truth = json.loads((recordings / "mitdb/truth.json").read_text())
    paths = [
        recordings / f"mitdb/{r}.hea" for r, facts in truth.items() if facts["split"] == "test"
    ]
    ours, theirs = _in_turns(rounds, folder, *((tree, paths) for tree in (_OWN, beside)))
    _show(f"{len(paths)} half-hour records, {len(os.sched_getaffinity(0))} cores", ours, theirs)
    _show("As a share of the other's", _ratio(ours, theirs), (1, 1), ".2f")


def _csv(recordings: Path, beside: Path, folder: Path, hours: float) -> None:
    header = write_record(recordings, folder, hours, 2)
    table = header.with_suffix(".csv")
    write_csv(table, np.fromfile(header.with_suffix(".dat"), "<i2").reshape(-1, 2))
    times = []
    for name, path in (("WFDB", header), ("CSV", table)):
        times.append([_analyze(tree, folder / "out", path) for tree in (_OWN, beside)])
        _show(f"{hours:g} h of two leads as {name}", times[-1][0], times[-1][1])
    ours, theirs = map(_ratio, times[1], times[0])
    _show("CSV over WFDB", ours, theirs, ".2f")


@click.command()
@click.argument("recordings", type=_FOLDER)
@click.option("--beside", required=True, type=_FOLDER, help="A checkout of the other release.")
@click.option("--only", type=click.Choice(["batch", "csv"]))
@click.option("--hours", type=click.FloatRange(0.1, 48), default=24.0)
@click.option("--rounds", type=click.IntRange(1), default=3, help="For the batch.")
def main(recordings: Path, beside: Path, only: str | None, hours: float, rounds: int) -> None:
    """Prints a table. A day as CSV needs 2.5 GB in the temporary folder."""
    print("| Work | CPU s | The other's | Clock s | The other's |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        if only != "csv":
            _batch(recordings, beside, Path(folder), rounds)
        if only != "batch":
            _csv(recordings, beside, Path(folder), hours)


if __name__ == "__main__":
    main()
