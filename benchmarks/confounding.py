"""The time of a sensitivity analysis, beside that of the fit that it follows."""

import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial

from measuring import CACHE, ROOT, Rows

SPEC = ROOT / "examples/wagepan.yaml"
REPEATS = 15


def sensitivity() -> Rows:
    import pgest

    yield ["the wage panel", "fit", "sensitivity", "over the fit"]
    folder = CACHE / "sensitivity"
    fit_command = partial(_command, "fit", SPEC, "--out", folder)
    yield _row("the commands", fit_command, partial(_command, "sensitivity", folder))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pgest.PgestWarning)
        fit = partial(pgest.fit, SPEC)
        own = fit().sensitivity
        yield _row("in Python", fit, own)
        yield _row("from the folder", fit, lambda: pgest.load(folder).sensitivity())
        yield _row("with a benchmark", fit, partial(own, benchmark="manuf"))
        yield _row("with a negative control", fit, partial(own, negative_control="lag(lwage, 2)"))


def _command(*words: object) -> None:
    command = [sys.executable, "-m", "pgest", *map(str, words)]
    subprocess.run(command, capture_output=True, check=True)


def _seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def _row(name: str, fit: Callable[[], object], own: Callable[[], object]) -> list[str]:
    """The two take turns, so that a change in the machine's load falls on both."""
    pairs = [(_seconds(fit), _seconds(own)) for _ in range(REPEATS)]
    first, second = map(statistics.median, zip(*pairs, strict=True))
    return [name, f"{first:.3f} s", f"{second:.3f} s", f"{second / first:.2f}×"]
