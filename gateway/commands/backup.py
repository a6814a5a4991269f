"""`heartgate backup`"""

from pathlib import Path

import click

from gateway.commands.options import config_option
from gateway.control.client import storage_directory
from gateway.store.backup import back_up


@click.command()
@config_option
@click.option("--out", required=True, type=click.Path(path_type=Path), help="A file or a folder.")
@click.option("--force", is_flag=True, help="Replace an existing file.")
def backup(config_path: Path, out: Path, force: bool) -> None:
    """Make a consistent copy of the database, also while the daemon runs."""
    click.echo(f"Wrote {back_up(storage_directory(config_path), out, replace=force)}")
