from tests.support.bluetooth import bluez, host, spp, sysfs

__all__ = ["bluez", "host", "spp", "sysfs"]
