"""The configuration file. docs/configuration.md lists its keys."""

from gateway.config.load import default_plan, load_config
from gateway.config.model import Config, DeviceConfig

__all__ = ["Config", "DeviceConfig", "default_plan", "load_config"]
