"""The running service: supervision of devices and services, reload, and upkeep."""
