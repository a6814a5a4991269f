"""Recordings in and out: readers, the analysis of a file, import and export."""
