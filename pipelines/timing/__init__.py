"""Cardiac time intervals from chest accelerometers."""
