"""When freed memory is looked for, and given back to the system, which takes glibc."""

import ctypes
import gc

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


def collect_seldom() -> None:
    """Findings are many, short-lived and free of cycles, so searching them for cycles is waste."""
    gc.set_threshold(20_000)
