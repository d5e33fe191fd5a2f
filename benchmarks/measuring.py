"""Running a job in a fresh process, with this source or with the first release's."""

import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import psutil

HERE = Path(__file__).parent
ROOT, CACHE = HERE.parent, HERE.parent / "build" / "benchmarks"
FIRST_RELEASE = "1dc499f"
Rows = Iterator[list[str]]


class Cost(NamedTuple):
    seconds: float
    memory: float
    cpu_seconds: float = float("nan")  # of all threads; the first release did not measure it

    def __str__(self) -> str:
        return f"{self.seconds:.3g} s, {self.memory / 1e6:,.0f} MB"

    def over(self, other: "Cost") -> str:
        return f"{self.seconds / other.seconds:.3g}×, {self.memory / other.memory:.2g}×"


def measure(job: str, spec: dict[str, Any], **more: Any) -> Cost:
    return _measure(ROOT, json.dumps([job, {"spec": spec, **more}]))


def measure_first_release(job: str, spec: dict[str, Any], **more: Any) -> Cost:
    """The same job, as that release's own benchmarks ran it. It needs the git history."""
    folder = CACHE / FIRST_RELEASE
    if not folder.exists():
        command = ["git", "-C", str(ROOT), "archive", FIRST_RELEASE, "src", "benchmarks"]
        with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(command))) as archive:
            archive.extractall(folder, filter="data")
    return _measure(folder, json.dumps([job, {"spec": spec, **more}]))


@cache
def _measure(root: Path, order: str) -> Cost:
    command = [sys.executable, str(root / "benchmarks" / "jobs.py"), order]
    environment = os.environ | {"PYTHONPATH": str(root / "src")}
    return Cost(*json.loads(subprocess.check_output(command, env=environment)))


def command_cost(*arguments: object) -> Cost:
    """One run of `pgest`. Its memory is the sum of the peaks of all its processes."""
    started, peaks = time.perf_counter(), dict[int, int]()
    process = psutil.Popen([sys.executable, "-m", "pgest", *map(str, arguments), "--quiet"])
    while process.poll() is None:
        with suppress(psutil.Error, OSError, IndexError):
            for own in (process, *process.children(recursive=True)):
                status = Path(f"/proc/{own.pid}/status").read_text()
                peaks[own.pid] = 1024 * int(status.partition("VmHWM:")[2].split()[0])
        time.sleep(0.02)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, arguments)  # type: ignore[arg-type]
    return Cost(time.perf_counter() - started, sum(peaks.values()))


def wall(*arguments: object) -> float:
    """The median time of a Python command, over seven runs."""
    times = []
    for _ in range(7):
        started = time.perf_counter()
        subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, check=True)
        times.append(time.perf_counter() - started)
    return statistics.median(times)
