from tests.support.bluetooth import bluez, sysfs

__all__ = ["bluez", "sysfs"]
