"""Gives freed memory back to the system."""

import ctypes

_libc = ctypes.CDLL(None)


def trim_heap() -> None:
    """glibc keeps what each thread has freed, so a burst of work would stay resident for ever."""
    if trim := getattr(_libc, "malloc_trim", None):
        trim(0)
