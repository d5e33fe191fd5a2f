"""Limits on the threads that BLAS and Arrow start by themselves."""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

ONE_BLAS_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
"""The environment of a process of pgest's own. It holds for a BLAS that is loaded late, too."""

_arrow_lock = threading.Lock()
_arrow_limits: list[tuple[int, int]] = []  # Arrow's own, and then those of each caller


@contextmanager
def arrow_threads(jobs: int) -> Iterator[None]:
    """The limit belongs to the whole process, so the least of those in force holds."""
    import pyarrow as pa

    def apply() -> None:
        computing, reading = zip(*(_arrow_limits[1:] or _arrow_limits), strict=True)
        pa.set_cpu_count(min(computing))
        pa.set_io_thread_count(min(reading))

    with _arrow_lock:
        if len(_arrow_limits) < 2:
            _arrow_limits[:] = [(pa.cpu_count(), pa.io_thread_count())]
        limit = (jobs, min(jobs, _arrow_limits[0][1]))
        _arrow_limits.append(limit)
        apply()
    try:
        yield
    finally:
        with _arrow_lock:
            del _arrow_limits[_arrow_limits.index(limit, 1)]
            apply()


@cache
def _blas_libraries(scipy_loaded: bool) -> Any:
    """The search takes milliseconds, so it is repeated only once scipy has brought its own BLAS."""
    import numpy  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _OneBlasThread:
    """The limit belongs to the whole process, so the last thread to leave lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limits = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                libraries = _blas_libraries("scipy.linalg" in sys.modules)
                self._limits.enter_context(libraries.limit(limits=1))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limits.close()


one_blas_thread = _OneBlasThread()
