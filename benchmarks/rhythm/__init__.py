"""Fits and measures the rhythm stages."""
