"""Measurement and model fitting. Not part of the installed package."""
