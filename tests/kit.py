"""Data, specs and runners that many tests share."""

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import pgest
from pgest.cli.main import main
from pgest.simulation.study_file import Scenario

ROOT = Path(__file__).parents[1]
DATA, EXAMPLES = ROOT / "tests" / "data", ROOT / "examples"

PANEL = {"id": "id", "time": "time", "treatment": "a", "outcome": "y"}
SPEC = PANEL | {"covariates": ["x1", "x2", "x3", "x4"], "lambda": {"n": 20}}


def fit(spec, data=None, **keys):
    """A fit with `keys` over the spec's. Its warnings stay in `.warnings`, and are not raised."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pgest.PgestWarning)
        return pgest.fit(spec | keys, data, jobs=1)


def part(fitted, name="blip"):
    table = fitted.coefficients
    return table[table.part == name].set_index("term").estimate


def panel(n=300, occasions=4, seed=0, slopes=(1.0, -0.8), keep=1.0, width=4):
    """x1 and x2 modify and confound. With `keep` under 1, visits are missed at random."""
    rng = np.random.default_rng(seed)
    ids, times = (index.ravel() for index in np.indices((n, occasions)))
    x = rng.standard_normal((len(ids), width))
    x[:, 1] += 0.4 * x[:, 0] + 0.5
    a = (rng.logistic(size=len(ids)) < 0.6 * x[:, 0] - 0.4 * x[:, 1]).astype(int)
    errors = rng.standard_normal(n)[ids] + rng.standard_normal(len(ids))
    y = 2 + x[:, :3].sum(axis=1) + 0.3 * x[:, 0] ** 2 + a * (1 + x[:, :2] @ slopes) + errors
    columns = {f"x{j + 1}": x[:, j] for j in range(width)}
    frame = pd.DataFrame({"id": ids, "time": times, "a": a, "y": y} | columns)
    return frame[rng.random(len(ids)) < keep].reset_index(drop=True)


def numerical_sandwich(scores, estimate):
    """A⁻¹BA⁻ᵀ for per-subject `scores(θ)` (n, p), with A by central differences."""
    steps = 1e-6 * np.eye(len(estimate))
    slopes = [(scores(estimate + h) - scores(estimate - h)).sum(axis=0) / 2e-6 for h in steps]
    influence = np.linalg.solve(np.array(slopes).T, scores(estimate).T)
    return influence @ influence.T


class Run(NamedTuple):
    status: int
    out: str
    err: str


def command(capture, *arguments):
    """Run `pgest` in this process. `capture` is pytest's capfd."""
    try:
        main([str(argument) for argument in arguments])
    except SystemExit as stop:
        return Run(stop.code or 0, *capture.readouterr())
    raise AssertionError("the command returned without an exit status")


def simulated(design, seed=1, **parameters):
    """A design's data, its spec and its truth."""
    scenario = Scenario.of(design, parameters)
    data = scenario.generate(scenario.rng(seed, 0))
    return pd.DataFrame(data.columns), data.spec, data.truth


def ones_and(frame, names):
    return np.column_stack([np.ones(len(frame)), frame[list(names)]])


def by_subject(values, ids):
    return pd.DataFrame(values).groupby(np.asarray(ids)).sum().to_numpy()


def table(fitted, method="sandwich", **options):
    return fitted.infer(method, **options).set_index("term")


def folds(n, count=5, seed=1):
    """Each subject's fold, as a seed fixes it."""
    return np.random.default_rng([seed, count]).permutation(n) % count
