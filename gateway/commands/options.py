"""Options that several commands share."""

from pathlib import Path

import click

SYSTEM_CONFIG = Path("/etc/heartgate/heartgate.toml")

config_option = click.option(
    "--config",
    "config_path",
    type=click.Path(path_type=Path),
    default=SYSTEM_CONFIG,
    show_default=True,
    help="The configuration file.",
)
