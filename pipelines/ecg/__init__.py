"""Beats and signal quality from ECG."""
