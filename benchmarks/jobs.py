"""The pieces of work that are timed. Each runs in a process of its own, so its memory is its own.

A job prepares, and returns the function to time. Imports and preparation are not timed.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from panels import as_csv

Spec = dict[str, Any]
Work = Callable[[], object]
REPEAT_SECONDS, MOST_REPEATS = 1.5, 15


def fit(spec: Spec) -> Work:
    import pgest

    run = pgest.fit
    return lambda: run(spec)


def infer(spec: Spec, method: str, draws: int = 1000) -> Work:
    """After the fit, with its data at hand, but none of its sums."""
    import pgest

    fitted = pgest.fit(spec | {"inference": {"methods": []}})
    analysis = fitted._analysis
    system = analysis._system
    assert system is not None

    def work() -> object:
        analysis._system = replace(system, inverses={}, nuisance_sums={})
        return fitted.infer(method, draws=draws)

    return work


def path(spec: Spec) -> Work:
    """The λ path alone, from the cross-products."""
    from pgest.analysis import Resources, read_problem
    from pgest.caveats import collected
    from pgest.models.snmm.path import GramSolver
    from pgest.models.snmm.setup import Setup
    from pgest.nuisance.fit import fit_nuisance
    from pgest.runtime.workers import use_workers
    from pgest.spec.load import load_spec

    with collected():
        problem = read_problem(load_spec(spec), None, Resources())
        setup = Setup.of(problem, fit_nuisance(problem))

    def work() -> object:
        with use_workers():
            return GramSolver.of(setup).path()

    return work


def floor(spec: Spec) -> Work:
    """Read the file, and form one Z′Z of 3K + 1 columns, with all the cores."""
    import pyarrow.parquet as pq
    from pyarrow import csv

    def work() -> object:
        table = (csv.read_csv if spec["data"].endswith(".csv") else pq.read_table)(spec["data"])
        k = len(spec["covariates"]) + 1
        z = np.ones((table.num_rows, 3 * k + 1), order="F")
        for j, name in enumerate(spec["covariates"], 1):
            z[:, j] = table[name].to_numpy()
        a = table["a"].to_numpy()[:, None]
        np.multiply(z[:, :k], a, out=z[:, k : 2 * k])
        np.multiply(z[:, :k], a - 0.5, out=z[:, 2 * k : 3 * k])
        z[:, -1] = table["y"].to_numpy()
        return z.T @ z

    return work


def literal(spec: Spec) -> Work:
    """Algorithm 1 as the tests write it out, at one λ."""
    sys.path.append(str(Path(__file__).parents[1] / "tests"))

    from literal import LiteralFit

    keys = {"penalty": "scad", "propensity": {"covariates": spec["covariates"]}}
    ready = LiteralFit.from_spec(as_csv(spec) | keys)
    return lambda: ready.solve(0.05)


def gee(spec: Spec) -> Work:
    """One unpenalized statsmodels GEE with as many columns."""
    import pandas as pd
    import statsmodels.api as sm

    frame = pd.read_parquet(spec["data"])
    h = sm.add_constant(frame[spec["covariates"]].to_numpy())
    x, kinds = np.hstack([h, h * frame[["a"]].to_numpy()]), sm.cov_struct
    return lambda: sm.GEE(frame.y, x, frame.id, cov_struct=kinds.Exchangeable()).fit()


JOBS: dict[str, Callable[..., Work]] = {
    job.__name__: job for job in (fit, infer, path, floor, literal, gee)
}


def peak_bytes() -> int:
    """Linux's own figure starts again at exec. That of `getrusage` keeps the parent's."""
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main() -> None:
    """Print the median time, the peak memory of the first run, and the mean CPU time."""
    warnings.simplefilter("ignore")
    job, arguments = json.loads(sys.argv[1])
    work, times, peak = JOBS[job](**arguments), list[float](), 0
    cpu_before = time.process_time()
    while sum(times) < REPEAT_SECONDS * (1 + (len(times) < 3) * 5) and len(times) < MOST_REPEATS:
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
        peak = peak or peak_bytes()
    cpu_seconds = (time.process_time() - cpu_before) / len(times)
    print(json.dumps([float(np.median(times)), peak, cpu_seconds]))


if __name__ == "__main__":
    main()
