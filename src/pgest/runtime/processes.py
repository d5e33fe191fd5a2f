"""An ordered map on local processes, which never outlive it.

A worker's only tie to its parent is a pair of pipes. No data go through a file or shared memory,
so a kill leaves none behind, and a worker ends as soon as its parent's end of the pipe closes.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from functools import cache
from queue import SimpleQueue
from typing import IO, Any, TypeVar

from pgest.errors import InputError
from pgest.runtime.cleanup import Duty, uninterrupted
from pgest.runtime.parcels import Parcel, attempt, pack, result_of, unpack
from pgest.runtime.threads import ONE_BLAS_THREAD

T = TypeVar("T")
R = TypeVar("R")

_PROGRAM = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"
_READY = b"pgest worker ready\n"


def map_in_processes(function: Callable[[T], R], items: Sequence[T], jobs: int) -> Iterator[R]:
    """`function` is sent to each worker once."""
    sent = pack(function)
    answers: deque[Future[Parcel]] = deque(Future() for _ in items)
    tasks = deque(zip(items, answers, strict=True))
    with ExitStack() as stack:
        for _ in range(jobs):
            with uninterrupted():
                worker = _start(jobs)
                stack.enter_context(Duty(worker.stop))
            threading.Thread(target=worker.work, args=(sent, tasks), daemon=True).start()
        stack.callback(tasks.clear)
        while answers:
            try:
                answer = answers.popleft().result()
            except (OSError, EOFError, pickle.UnpicklingError):
                raise InputError(
                    "A worker process was killed, most often for want of memory.",
                    f"Run again with fewer than {jobs} jobs.",
                ) from None
            yield result_of(unpack(answer))


class _Worker(subprocess.Popen[bytes]):
    def work(self, function: Parcel, tasks: deque[tuple[Any, Future[Parcel]]]) -> None:
        """Hand the worker one task after another, until none is left or it has died."""
        assert self.stdin and self.stdout
        is_new = True
        # IndexError says that the tasks have run out; OSError, that a closing pipe was broken.
        with suppress(IndexError, OSError), self.stdin, self.stdout:
            while True:
                item, answer = tasks.popleft()
                try:
                    if is_new:
                        # Skip whatever a site's own start-up code has printed.
                        any(line.endswith(_READY) for line in self.stdout)
                        _send(function, self.stdin)
                        is_new = False
                    _send(pack(item), self.stdin)
                    answer.set_result(pickle.load(self.stdout))
                except Exception as error:
                    answer.set_exception(error)
                    return

    def stop(self) -> None:
        self.kill()
        with suppress(subprocess.TimeoutExpired):  # a signal may have come inside another wait
            self.wait(timeout=2)


def _start(jobs: int) -> _Worker:
    command = [sys.executable, "-c", _PROGRAM, *map(str, sys.path)]
    with ExitStack() as stack:
        # Ctrl-C reaches the workers too. They inherit this mask, and so leave it to the parent.
        if sys.platform != "win32":
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
        try:
            environment = os.environ | ONE_BLAS_THREAD
            return _Worker(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment)
        except OSError as error:
            raise InputError(
                f"A worker process cannot be started: {error.strerror}.",
                f"Run again with fewer than {jobs} jobs.",
            ) from None


def _send(parcel: Parcel, pipe: IO[bytes]) -> None:
    pickle.dump(parcel, pipe, protocol=5)
    pipe.flush()


def serve() -> None:
    """A worker's whole life: take a function, and then answer each item."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    inbox: SimpleQueue[Parcel] = SimpleQueue()
    threading.Thread(target=_listen, args=(inbox,), daemon=True).start()
    with suppress(BrokenPipeError), open(os.dup(1), "wb") as parent:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # a stray print must not get among answers
        parent.write(_READY)
        parent.flush()
        sent = inbox.get()
        function = cache(lambda: unpack(sent))
        while True:
            _send(pack(attempt(lambda: function()(unpack(inbox.get())))), parent)
    os._exit(0)


def _listen(inbox: SimpleQueue[Parcel]) -> None:
    """It has a thread of its own, so that the parent's death is noticed in mid-task."""
    try:
        with open(0, "rb") as parent:
            while True:
                inbox.put(pickle.load(parent))
    finally:
        os._exit(0)
