"""What a batch run must withstand: a signal, and another writer in its results folder."""

import errno
import multiprocessing
import os
import signal
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, wait
from contextlib import nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import psutil

import pgest
from pgest.analysis import Analysis, Resources
from pgest.report.page import fit_report
from pgest.results.contents import Results
from pgest.simulation.export import write_simulated
from pgest.simulation.study_file import Scenario
from pgest.spec.load import load_spec

Rows = Iterator[list[str]]
PAIRS = (("upos", "simultaneous"), ("upos", "report"), ("fit", "upos"))
PATIENCE_SECONDS = 60


class Aftermath(NamedTuple):
    status: int
    seconds: float
    files: list[Path]
    processes: list[psutil.Process]
    errors: str


def signals() -> Rows:
    """A streamed bootstrap on two workers is sent each signal."""
    yield ["signal", "exit status", "time to end", "files left", "processes left", "stderr lines"]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        small_fit(folder)
        for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGINT):
            found = interrupt(endless_bootstrap(folder), folder / "scratch", number)
            status = 128 - found.status if found.status < 0 else found.status  # as a shell has it
            left = (found.files, found.processes, found.errors.splitlines())
            yield [number.name, str(status), f"{found.seconds:.2f} s", *(str(len(x)) for x in left)]


def simultaneous_writers(pairs: int = 100) -> Rows:
    """Two processes do their work, and then start to write into one folder at the same moment."""
    yield ["writers", "flock", "pairs", "results lost", "folders broken", "refused: a new fit"]
    with tempfile.TemporaryDirectory() as name:
        folder, context = Path(name), multiprocessing.get_context("spawn")
        small_fit(folder)
        with ProcessPoolExecutor(2, context, _prepare, (folder, context.Barrier(2))) as pool:
            for flock in (True, False):
                for writers in PAIRS:
                    counts: Counter[str] = Counter()
                    for _ in range(pairs):
                        counts.update(_race(pool, folder, writers, flock))
                    names = " and ".join(w if w in ("fit", "report") else "infer" for w in writers)
                    found = [str(counts[key]) for key in ("lost", "broken", "refused")]
                    yield [names, "works" if flock else "disabled", str(pairs), *found]


def small_fit(folder: Path) -> None:
    """data.parquet, data.yaml and their fit in out."""
    write_simulated(Scenario.of("jaman-estimation", {"n": 100}), 1, folder / "data.parquet")
    _fit(folder, 5).save(folder / "out")


def endless_bootstrap(folder: Path) -> list[object]:
    flags = ["--draws", 100_000, "--jobs", 2, "--memory-limit", "1KB"]
    return ["-m", "pgest", "infer", folder / "out", "--method", "bootstrap", *flags]


def interrupt(
    arguments: list[object], scratch: Path, number: int, workers: int = 2, group: bool = False
) -> Aftermath:
    """Run Python, and send the signal once it has its workers and a file in `scratch`."""
    scratch.mkdir(exist_ok=True)
    with tempfile.TemporaryFile("w+") as errors:
        run = psutil.Popen(
            [sys.executable, *map(str, arguments)],
            env=os.environ | {"TMPDIR": str(scratch)},
            stderr=errors,
            process_group=0,
            preexec_fn=_default_signals,
        )
        children: list[psutil.Process] = []
        try:
            deadline = time.monotonic() + PATIENCE_SECONDS
            while len(children) < workers or not any(scratch.glob("*/*")):
                if run.poll() is not None or time.monotonic() > deadline:
                    errors.seek(0)
                    raise RuntimeError(f"The run never got under way. {errors.read()}")
                time.sleep(0.02)
                children = run.children(recursive=True)
            sent = time.monotonic()
            (os.killpg if group else os.kill)(run.pid, number)
            status = int(run.wait(PATIENCE_SECONDS))
            seconds = time.monotonic() - sent
            while number == signal.SIGKILL and _alive(children) and time.monotonic() < deadline:
                time.sleep(0.02)  # the workers must find that out for themselves
            errors.seek(0)
            files = list(scratch.rglob("*"))
            return Aftermath(status, seconds, files, _alive(children), errors.read())
        finally:
            for process in _alive([run, *children]):
                process.kill()


def _default_signals() -> None:
    """As from a terminal, even if this benchmark runs under nohup or in the background."""
    for number in (signal.SIGHUP, signal.SIGINT):
        signal.signal(number, signal.SIG_DFL)


def _alive(processes: list[psutil.Process]) -> list[psutil.Process]:
    found = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                found.append(process)
    return found


def _fit(folder: Path, n_lambda: int) -> Results:
    spec = load_spec(folder / "data.yaml", [f"lambda.n={n_lambda}", "inference.methods=[sandwich]"])
    return Analysis.fit(spec, None, Resources(jobs=1)).results


_ready: dict[str, Any] = {}  # in each writer: what it has worked out, and has yet to write


def _prepare(folder: Path, barrier: Any) -> None:
    analysis = Analysis.load(folder / "out", Resources(jobs=1))
    _ready["report"] = fit_report(analysis.results)
    analysis.infer(["upos", "simultaneous"], {"draws": 100})
    _ready.update(inferred=analysis.results, fit=_fit(folder, 6), barrier=barrier)


def _write(writer: str, out: Path, flock: bool) -> set[str] | None:
    """The files that were written, or None if pgest said that the fit had been replaced."""
    results = replace(_ready["inferred"], folder=out)
    refuse = mock.Mock(side_effect=OSError(errno.ENOLCK, "No locks available"))
    with nullcontext() if flock else mock.patch.multiple("fcntl", flock=refuse, lockf=refuse):
        _ready["barrier"].wait(PATIENCE_SECONDS)
        try:
            if writer == "fit":
                _ready["fit"].save(out)
                return {"fit.json"}
            if writer == "report":
                results.add_files(_ready["report"])
                return set(_ready["report"])
            results.save_inference([writer])
        except pgest.InputError as error:
            if "Another fit" in error.cause:
                return None
            raise
    return {f"inference-{writer}.csv", f"inference-{writer}.json"}


def _race(pool: Any, folder: Path, writers: tuple[str, str], flock: bool) -> Iterator[str]:
    out = folder / "race"
    Results.load(folder / "out").save(out)
    before = set(os.listdir(out))
    runs = [pool.submit(_write, writer, out, flock) for writer in writers]
    wait(runs)
    if any(run.exception() for run in runs):
        yield "broken"
        return
    written = [run.result() for run in runs]
    if None in written:
        yield "refused" if "fit" in writers else "lost"
    # A new fit takes away the old one's intervals, whichever of the two came first.
    expected = before if "fit" in writers else before.union(*filter(None, written))
    try:
        stored = Results.load(out)
    except pgest.InputError:
        yield "broken"
        return
    is_right_fit = len(stored.tables["path"]["lambda"]) == (6 if "fit" in writers else 5)
    methods = {"sandwich", *(() if "fit" in writers else set(writers) - {"report"})}
    if set(os.listdir(out)) != expected or set(stored.inference) != methods or not is_right_fit:
        yield "lost"


if __name__ == "__main__":
    for section in (signals, simultaneous_writers):
        for row in section():
            print("|", " | ".join(row), "|", flush=True)
