from tests.support.ward import bare_broker, broker, scripted_driver

__all__ = ["bare_broker", "broker", "scripted_driver"]
