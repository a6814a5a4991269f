"""The daemon's status, with what a browser needs to show the bedside's time."""

from datetime import UTC, datetime, tzinfo
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gateway.hub import Hub


def page_status(hub: "Hub") -> dict[str, Any]:
    return hub.status() | {"timezone": zone_name(hub.config.timezone)}


def zone_name(zone: tzinfo) -> str:
    """Such as "Europe/Berlin", or today's offset where the zone has no name."""
    if name := getattr(zone, "key", None):
        return str(name)
    linked = str(Path("/etc/localtime").resolve()).partition("zoneinfo/")[2]
    return linked or datetime.now(UTC).astimezone(zone).isoformat()[-6:]
