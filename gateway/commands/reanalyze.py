"""`heartgate reanalyze`: stored signal through today's stages."""

import math
import os
import sqlite3
import time
from contextlib import closing
from pathlib import Path

import click

from gateway.commands.asking import refuse_empty
from gateway.commands.options import config_option
from gateway.commands.progress import progress_bar
from gateway.config.load import load_config
from gateway.config.model import Config
from gateway.errors import HeartgateError, InputError
from gateway.files.drafts import tidy_when_terminated
from gateway.files.importing import one_import_at_a_time
from gateway.history.people import details_of
from gateway.history.selection import Selection
from gateway.history.stints import Whose, devices_of, stints_of, wearers_of
from gateway.report.wording import amount, duration
from gateway.review import slots
from gateway.review.reanalysis import Outcome, Reanalysis
from gateway.review.runs import recorded_s, runs_of
from gateway.services.control.client import ask
from gateway.store.corrections import REACH_S
from gateway.store.database import open_for_writing
from gateway.store.reader import Reader
from gateway.system.periods import TIME_HELP, Period, parse_period


@click.command()
@config_option
@click.option("--wearer", metavar="ID", help="Whose signal, on whichever devices they wore.")
@click.option("--device", metavar="ID", help="Or a device's, whoever wore it.")
@click.option("--from", "start", metavar="TIME", help=f"The period's start, {TIME_HELP}.")
@click.option("--to", "end", metavar="TIME", help="The period's end, which is not included.")
def reanalyze(
    config_path: Path, wearer: str | None, device: str | None, start: str | None, end: str | None
) -> None:
    """Run stored signal through today's stages, whether or not the daemon runs.

    It raises no alarm. Corrections, notes and the record of what was alarmed are kept, and so are
    the findings of signal that has expired.
    """
    refuse_empty(wearer, device, start, end)
    if wearer is None and device is None:
        raise InputError("give --wearer or --device")
    config, who = load_config(config_path), Whose(wearer, device)
    directory, period = config.storage.directory, parse_period(start, end, zone=config.timezone)
    with Reader(directory, corrected=False) as reader, tidy_when_terminated():
        Selection(reader, who, period, config.timezone).require_data()
        os.nice(10)
        with one_import_at_a_time(directory):
            try:
                outcome, done_s = _reanalyse(reader, config, who, period)
            except sqlite3.Error as error:
                raise HeartgateError(f"{directory}: {error}; run it again to finish") from error
            slots.keep_restated(reader, directory)
        left_s = recorded_s(stints_of(reader, who, period), period) - done_s
    found = f"{amount(outcome.beats)} beats, {amount(outcome.episodes)} episodes"
    click.echo(f"{who}: {duration(done_s)} reanalysed: {found}")
    if left_s >= 1:
        click.echo(
            f"{duration(left_s)} kept as it was: its signal is gone, or still being analysed"
        )
    if count := outcome.unfounded_alarms:
        click.echo(
            f"alarms that were not found again: {count}; they stay until a review dismisses them"
        )


def _reanalyse(reader: Reader, config: Config, who: Whose, period: Period) -> tuple[Outcome, float]:
    live_from = time.time() - REACH_S if _daemon_runs(config) else math.inf
    runs = [
        (wearer, run)
        for device in devices_of(reader, who)
        for wearer in wearers_of(reader, device, period)
        if who.wearer in (None, wearer)
        for run in runs_of(reader, Whose(wearer, device), period, live_from)
    ]
    whole_s = sum(recorded_s(run.stints, Period()) for _, run in runs)
    outcome, fed_s = Outcome(), 0.0
    with closing(open_for_writing(config.storage.directory)) as db, progress_bar(str(who)) as shown:

        def advance(length_s: float) -> None:
            nonlocal fed_s
            fed_s += length_s
            shown(fed_s / whole_s)

        for wearer, run in runs:
            device = run.stints[0].device
            plan = (config.device(device) or config).plan
            details = details_of(reader, config, wearer).model_copy(update={"id": wearer})
            try:
                reanalysis = Reanalysis(reader, db, run, plan, details)
            except ValueError as error:
                raise InputError(f"{device}: {error}") from error
            reanalysis.carry_out(outcome, advance)
    return outcome, sum(run.length_s for _, run in runs)


def _daemon_runs(config: Config) -> bool:
    try:
        ask(config.path, "status")
    except HeartgateError:
        return False
    return True
