"""A real Dask scheduler and worker processes on loopback, for tests."""

import json
import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import dataclass

import pytest

START_SECONDS = 120

# The scheduler serves HTTP even without a dashboard, so that port is put on loopback too.
SCHEDULER = """
import asyncio, sys
from distributed import Scheduler
async def main():
    async with Scheduler(host="127.0.0.1", port=0, dashboard=False,
                         dashboard_address="127.0.0.1:0", scheduler_file=sys.argv[1]) as scheduler:
        await scheduler.finished()
asyncio.run(main())
"""
WORKER = """
import asyncio, sys
from distributed import Worker
async def main():
    async with Worker(sys.argv[1], host="127.0.0.1", nthreads=1, dashboard=False, memory_limit=0,
                      dashboard_address="127.0.0.1:0", local_directory=sys.argv[2]) as worker:
        await worker.finished()
asyncio.run(main())
"""


@dataclass
class LoopbackCluster:
    address: str
    scheduler: subprocess.Popen
    workers: list[subprocess.Popen]

    def kill_worker(self, pid=None):
        """Kill the worker with this process id, or the first, as a crash would."""
        worker = next(worker for worker in self.workers if pid in (None, worker.pid))
        worker.kill()
        worker.wait()


@contextmanager
def loopback_cluster(folder, n_workers=2):
    """Start a cluster that logs to `folder`, and kill its processes afterwards."""
    distributed = pytest.importorskip("distributed")
    processes = []

    def start(code, *arguments):
        with (folder / f"dask-{len(processes)}.log").open("w") as log:
            command = [sys.executable, "-c", code, *map(str, arguments)]
            processes.append(subprocess.Popen(command, stdout=log, stderr=log, cwd=folder))
        return processes[-1]

    try:
        scheduler = start(SCHEDULER, folder / "scheduler.json")
        address = _address(folder / "scheduler.json", scheduler)
        workers = [start(WORKER, address, folder) for _ in range(n_workers)]
        if workers:
            with distributed.Client(address, set_as_default=False) as client:
                client.wait_for_workers(n_workers, timeout=START_SECONDS)
        yield LoopbackCluster(address, scheduler, workers)
    finally:
        for process in processes:
            process.kill()
            process.wait()


def _address(file, scheduler):
    deadline = time.monotonic() + START_SECONDS
    while scheduler.poll() is None and time.monotonic() < deadline:
        try:
            return json.loads(file.read_text())["address"]
        except (FileNotFoundError, json.JSONDecodeError):
            time.sleep(0.05)
    raise RuntimeError(f"The scheduler did not start; see the logs in {file.parent}.")
