from tests.support.ward import broker, postgres, scripted_driver, ward

__all__ = ["broker", "postgres", "scripted_driver", "ward"]
