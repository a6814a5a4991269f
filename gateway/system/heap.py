"""Gives freed memory back to the system. With a C library other than glibc, it does nothing."""

import ctypes

_M_ARENA_MAX = -8

_libc = ctypes.CDLL(None)


def share_one_heap() -> None:
    """Call before threads start. Each would get a heap of its own, whose top is never trimmed."""
    if hasattr(_libc, "malloc_trim"):
        _libc.mallopt(_M_ARENA_MAX, 1)


def trim_heap() -> None:
    """Or a burst of work would stay resident for ever."""
    if hasattr(_libc, "malloc_trim"):
        _libc.malloc_trim(0)
