"""The `heartgate` command. Subcommands load on demand, which keeps `--help` and `status` quick."""

import gc
import io
import os
import sys
from pkgutil import resolve_name

import click

from gateway.errors import HeartgateError

# name: (module in gateway.commands and the command in it, summary)
COMMANDS = {
    "demo": ("demo:demo", "Run the whole gateway on simulated wearables."),
    "run": ("run:run", "Run the daemon."),
    "check": ("check:check", "Validate a configuration."),
    "status": ("status:status", "Show what the running daemon sees now."),
    "alarm": ("alarm:alarm", "List, acknowledge, silence or test alarms."),
    "pause": ("pause:pause", "Take a device off for a while without technical alarms."),
    "scan": ("scan:scan", "List serial ports and Bluetooth devices."),
    "pair": ("pair:pair", "Bond with a Bluetooth device."),
    "simulate": ("simulate:simulate", "Play a wearable on a pseudo-terminal."),
    "analyze": ("analyze:analyze", "Run recordings through the daemon's pipeline."),
    "score": ("score:score", "Compare detected beats with reference annotations."),
    "import": ("import_:import_", "Add a recording to a wearer's history."),
    "export": ("export:export", "Write stored data as CSV, EDF+, WFDB, RR text or FHIR."),
    "report": ("report:report", "Make a printable report for a wearer and period."),
    "nights": ("nights:nights", "Write a row of figures for each wearer and night."),
    "note": ("note:note", "Write a symptom, a medicine or a weight in the diary."),
    "wearer": ("wearer:wearer", "List people and their periods, or reassign one."),
    "erase": ("erase:erase", "Remove a person's data, or a part of it, for good."),
    "review": ("review:review", "Review and correct a recording in a browser."),
    "reanalyze": ("reanalyze:reanalyze", "Run stored signal through today's stages."),
    "install": ("install:install", "Set up the systemd service."),
    "doctor": ("doctor:doctor", "Check this machine, and print the cure for each fault."),
    "backup": ("backup:backup", "Copy the database, also while the daemon runs."),
    "restore": ("backup:restore", "Put a backup in the database's place."),
    "collect": ("collect:collect", "Run the ward's collector."),
}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        gc.disable()  # imports make many objects and no garbage
        try:
            command: click.Command = resolve_name(f"gateway.commands.{COMMANDS[cmd_name][0]}")
        finally:
            gc.enable()
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, summary) for name, (_, summary) in COMMANDS.items()])

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except HeartgateError as error:
            message, exit_status = str(error), error.exit_status
        except BrokenPipeError:
            raise  # click ends quietly when a pager or `head` closes
        except OSError as error:
            place = f"{error.filename}: " if error.filename else ""
            message, exit_status = f"{place}{error.strerror or error}", 1
        click.echo(f"heartgate: {message}", file=sys.stderr)
        raise click.exceptions.Exit(exit_status)


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="heartgate")
def heartgate() -> None:
    """A bedside gateway for heart wearables. Not a medical device."""


def main() -> None:
    # Our matrices are small: BLAS threads would only spin. This must precede numpy's import.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit the locale
    heartgate(prog_name="heartgate")
