"""Keeping freed memory for the next block of rows."""

import ctypes
import platform
from functools import cache

TRIM_THRESHOLD, TOP_PAD, MMAP_THRESHOLD = -1, -2, -3  # the names of glibc's settings
HEAP_BYTES = 64 * 2**20  # the size in which glibc gives memory to a thread


@cache
def keep_freed_memory() -> None:
    """Otherwise each block's arrays are fresh pages from the system, which cost more than the sums.

    The process then holds up to HEAP_BYTES for each thread after its work is done.
    """
    if platform.libc_ver()[0] == "glibc":
        set_option = ctypes.CDLL(None).mallopt
        set_option(MMAP_THRESHOLD, HEAP_BYTES // 2)
        set_option(TRIM_THRESHOLD, HEAP_BYTES)
        set_option(TOP_PAD, HEAP_BYTES)
