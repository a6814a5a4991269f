"""Samples in, findings out. Synchronous, with no I/O and no clock."""
