"""Where work runs: in this thread, on local cores, or on a Dask cluster.

Results come back in the order of their items, and BLAS always has one thread, so that sums are
formed in the same order whatever the number of workers.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from pgest.errors import InputError
from pgest.runtime.cluster import Cluster, connect
from pgest.runtime.cpus import granted_cpus
from pgest.runtime.processes import map_in_processes
from pgest.runtime.progress import reporting
from pgest.runtime.threads import arrow_threads, one_blas_thread

T = TypeVar("T")
R = TypeVar("R")


@dataclass(frozen=True)
class _Pool:
    jobs: int = 1
    cluster: Cluster | None = None


_WORKER = _Pool()  # the pool of code that already runs inside a worker
_pool: ContextVar[_Pool | None] = ContextVar("pgest_workers", default=None)


@contextmanager
def use_workers(jobs: int | None = None, scheduler: str | None = None) -> Iterator[None]:
    """Run `map_chunks` and `map_tasks` on `jobs` local cores, or on a Dask scheduler's workers.

    With neither, an enclosing choice stands; failing that, every granted core is used.
    """
    if jobs is not None and jobs < 1:
        raise InputError(
            f"The number of jobs is {jobs}.", "Give 1 or more, or leave it out to use every core."
        )
    outer = _pool.get()
    if outer is _WORKER or (outer is not None and jobs is None and scheduler is None):
        yield
        return
    with ExitStack() as stack:
        cluster = None if scheduler is None else stack.enter_context(connect(scheduler))
        stack.enter_context(one_blas_thread)
        pool = _Pool(jobs or granted_cpus(), cluster)
        stack.enter_context(arrow_threads(pool.jobs))
        stack.callback(_pool.reset, _pool.set(pool))
        yield


def local_jobs() -> int:
    """How many threads or processes of this machine a map would use."""
    pool = _pool.get() or _Pool()
    return 1 if pool.cluster else pool.jobs


def has_cluster() -> bool:
    return (_pool.get() or _Pool()).cluster is not None


def map_chunks(function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """One pass over chunks of data, in threads. A cluster keeps each chunk for later passes."""
    pool = _pool.get() or _Pool()
    if pool.cluster is not None:
        return pool.cluster.map(partial(_as_worker, function), items, keep_items=True)
    if pool.jobs == 1:
        return map(function, items)
    return _in_threads(partial(_as_worker, function), items, pool.jobs)


def map_tasks(function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """Independent tasks, in processes. `function` may be a closure."""
    pool = _pool.get() or _Pool()
    if pool.cluster is not None:
        return pool.cluster.map(partial(_as_worker, function), items, keep_items=False)
    tasks = list(items)
    if pool.jobs == 1 or len(tasks) < 2:
        return map(function, tasks)
    return map_in_processes(partial(_as_worker, function), tasks, min(pool.jobs, len(tasks)))


def _as_worker(function: Callable[[T], R], item: T) -> R:
    token = _pool.set(_WORKER)
    try:
        with one_blas_thread, reporting(None):
            return function(item)
    finally:
        _pool.reset(token)


def _in_threads(function: Callable[[T], R], items: Iterable[T], jobs: int) -> Iterator[R]:
    executor = ThreadPoolExecutor(jobs, thread_name_prefix="pgest")
    pending: deque[Future[R]] = deque()
    try:
        for item in items:
            # The copy carries numpy's error state into the thread.
            pending.append(executor.submit(copy_context().run, function, item))
            if len(pending) > jobs:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        executor.shutdown(cancel_futures=True)
