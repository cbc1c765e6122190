"""Keeping a long-lived worker's memory flat."""

import ctypes
import platform
from functools import cache

# From glibc's malloc.h.
_M_MMAP_THRESHOLD, _M_ARENA_MAX = -3, -8


@cache
def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL("libc.so.6") if platform.libc_ver()[0] == "glibc" else None


def share_heaps() -> None:
    """Stop glibc keeping large buffers in a heap for each thread, which each backlog would grow."""
    if libc := _glibc():
        libc.mallopt(_M_MMAP_THRESHOLD, 128 * 1024)
        libc.mallopt(_M_ARENA_MAX, 2)


def return_freed_memory() -> None:
    if libc := _glibc():
        libc.malloc_trim(0)
