"""An ordered map on a Dask cluster. Dask is imported only on connecting."""

import logging
import pickle
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, TypeVar

from pgest import __version__
from pgest.errors import InputError, PgestError, require_extra
from pgest.runtime.parcels import attempt, result_of

T = TypeVar("T")
R = TypeVar("R")

CONNECT_SECONDS = 5.0  # to reach the scheduler, and again to see a first worker
RESTART_SECONDS = 60.0  # for a worker to come back when the last one is lost in mid-run
POLL_SECONDS = 1.0
TASKS_PER_THREAD = 4  # enough in flight that one slow task does not idle the other workers


class Cluster:
    """Functions and items travel as opaque bytes, so that Dask never looks inside them.

    Nothing is scattered: each is the argument of a task, which the scheduler keeps and can run
    again when the worker that held it dies.
    """

    def __init__(self, client: Any, address: str) -> None:
        self._client = client
        self._address = address
        self._kept: dict[int, tuple[object, Any]] = {}

    def map(self, function: Callable[[T], R], items: Iterable[T], keep_items: bool) -> Iterator[R]:
        """Results in order. With `keep_items`, an item is sent once for all calls."""
        window = TASKS_PER_THREAD * max(1, self.threads())
        sent = self._send(function)
        pending: deque[Any] = deque()
        for item in items:
            argument = self._keep(item) if keep_items else _dumps(item)
            pending.append(self._submit(_call, sent, argument))
            if len(pending) >= window:
                yield self._result(pending.popleft())
        while pending:
            yield self._result(pending.popleft())

    def threads(self) -> int:
        """The threads of all the workers that are connected now."""
        with _talking_to(self._address):
            return sum(self._client.nthreads().values())

    def _submit(self, function: Callable[..., bytes], *arguments: object) -> Any:
        with _talking_to(self._address):
            return self._client.submit(function, *arguments, pure=False)

    def _send(self, value: object) -> Any:
        return self._submit(bytes, _dumps(value))

    def _keep(self, item: object) -> Any:
        if id(item) not in self._kept:
            self._kept[id(item)] = (item, self._send(item))  # holding the item reserves its id
        return self._kept[id(item)][1]

    def _result(self, future: Any) -> Any:
        with _talking_to(self._address):
            outcome = self._wait(future)
        return result_of(pickle.loads(outcome))

    def _wait(self, future: Any) -> Any:
        staffed = time.monotonic()
        while not future.done():
            try:
                return future.result(timeout=POLL_SECONDS)
            except TimeoutError:
                if self._client.status != "running":
                    raise ConnectionError from None
                if self.threads():
                    staffed = time.monotonic()
                elif time.monotonic() - staffed > RESTART_SECONDS:
                    raise _no_workers(self._address) from None
        return future.result()


@contextmanager
def connect(address: str) -> Iterator[Cluster]:
    """Connect to a scheduler whose workers have this version of pgest."""
    if not address.strip():  # an unset shell variable; Dask would fall back on its own settings
        raise InputError("The scheduler's address is empty.", "Give it as tcp://HOST:PORT.")
    distributed = require_extra("distributed", "cluster", "A Dask scheduler")
    with ExitStack() as stack:
        stack.enter_context(_no_dask_logs())
        try:
            client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except Exception:
            raise InputError(
                f"No Dask scheduler answers at '{address}'.",
                "Give the address that `dask scheduler` printed, as tcp://HOST:PORT.",
            ) from None
        stack.callback(_close, client)
        with _talking_to(address):
            try:
                client.wait_for_workers(1, timeout=CONNECT_SECONDS)
            except TimeoutError:
                raise _no_workers(address) from None
            _check_versions(client, address)
        yield Cluster(client, address)


@contextmanager
def _talking_to(address: str) -> Iterator[None]:
    """Dask meets a lost scheduler with errors of many kinds. A task's own never come this way."""
    from asyncio import CancelledError

    from distributed import KilledWorker

    try:
        yield
    except (PgestError, MemoryError):
        raise
    except KilledWorker:
        raise InputError(
            f"Every worker of {address} that took one task died.",
            "Give the workers more memory, and see their logs.",
        ) from None
    except (Exception, CancelledError) as error:
        raise InputError(
            f"The connection to the Dask scheduler at {address} was lost ({type(error).__name__}).",
            "Start the cluster and run again.",
        ) from None


def _close(client: Any) -> None:
    """Work that is done stands, even if the scheduler has died since."""
    from asyncio import CancelledError

    with suppress(Exception, CancelledError):
        client.close()


@contextmanager
def _no_dask_logs() -> Iterator[None]:
    """Dask logs a traceback for each failure that `_talking_to` puts into words."""

    def is_plain(record: logging.LogRecord) -> bool:
        return record.levelno < logging.ERROR and not record.exc_info

    known = list(logging.root.manager.loggerDict)
    names = [name for name in known if name.startswith(("distributed", "tornado", "asyncio"))]
    with ExitStack() as stack:
        for logger in map(logging.getLogger, names):
            logger.addFilter(is_plain)
            stack.callback(logger.removeFilter, is_plain)
        yield


def _check_versions(client: Any, address: str) -> None:
    def version() -> str:  # local, so that it is sent whole to a worker without pgest
        try:
            return str(__import__("pgest").__version__)
        except ImportError:
            return "no pgest"

    answers = client.run(version, on_error="ignore").values()
    if others := sorted(set(answers) - {__version__}):
        raise InputError(
            f"This is pgest {__version__}, but workers of {address} have {' and '.join(others)}.",
            "Install the same version on every worker.",
        )


def _no_workers(address: str) -> InputError:
    return InputError(
        f"The Dask scheduler at {address} has no workers.",
        f"Start some with `dask worker {address}`, then run again.",
    )


def _dumps(value: object) -> bytes:
    import cloudpickle

    return bytes(cloudpickle.dumps(value))


def _call(function: bytes, item: bytes) -> bytes:
    return _dumps(attempt(lambda: pickle.loads(function)(pickle.loads(item))))
