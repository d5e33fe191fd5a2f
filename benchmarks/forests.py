"""The learners and the search on ACIC 2016, beside EconML."""

import json
import subprocess
import sys
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import pgest
from cliffs import acic, acic_folder
from measuring import CACHE, HERE, Rows, measure

PEERS = ("econml>=0.16,<0.18", "lightgbm>=4.5,<5")


@cache
def peers_python() -> Path:
    """EconML asks for older libraries than pgest is locked to."""
    folder = CACHE / "econml"
    if not (folder / "ready").exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([folder / "bin/python", "-m", "pip", "install", "-q", *PEERS], check=True)
        (folder / "ready").touch()
    return folder / "bin/python"


def econml(file: str, method: str) -> tuple[float, np.ndarray]:
    printed = subprocess.check_output([peers_python(), HERE / "econml_jobs.py", file, method])
    seconds, effects = json.loads(printed.splitlines()[-1])
    return seconds, np.array(effects)


def forest_accuracy() -> Rows:
    """The root mean squared error of the subjects' effects, and the error of their mean."""
    yield ["set", "`discover`", "its terms", "the forest", "mean: `discover`", "mean: the forest"]
    warnings.simplefilter("ignore", pgest.PgestWarning)
    for first in (1, 6):
        rows = []
        for number in range(first, first + 5):
            spec, own = acic(number), pd.read_csv(acic_folder() / f"zymu_{number}.csv")
            fit = pgest.fit(spec | {"discover": True})
            effects = (fit.predict(spec["data"]).effect, econml(spec["data"], "tuned forest")[1])
            ours, theirs = (one - (own.mu1 - own.mu0) for one in effects)
            errors = [np.sqrt((one**2).mean()) for one in (ours, theirs)]
            rows.append([errors[0], len(fit.selected), errors[1], ours.mean(), theirs.mean()])
            yield _accuracy_row(str(number), rows[-1])
        summary = np.abs(rows).mean(axis=0)
        summary[1] = np.median([row[1] for row in rows])
        yield _accuracy_row(f"{first} to {first + 4}", summary.tolist())


def _accuracy_row(name: str, values: list[float]) -> list[str]:
    return [name, *(f"{v:.0f}" if j == 1 else f"{v:.2f}" for j, v in enumerate(values))]


def forest_speed() -> Rows:
    """The mean time over the first five sets."""
    yield ["fit", "time"]
    specs = [acic(number) for number in range(1, 6)]
    ours = {
        "`learners: flexible`": {"learners": "flexible"},
        "`discover: true`, with the sandwich alone": {
            "discover": True,
            "inference": {"methods": ["sandwich"]},
        },
        "`discover: true`, with `split`": {"discover": True},
    }
    theirs = {
        "`LinearDML`, 5 folds": "linear",
        "`LinearDML`, its default 2 folds": "linear 2",
        "`CausalForestDML`, 100 trees, 5 folds": "forest",
        "`CausalForestDML`, 100 trees, its default 2 folds": "forest 2",
    }
    for name, keys in ours.items():
        yield [name, f"{np.mean([measure('fit', spec | keys).seconds for spec in specs]):.2f} s"]
    for name, method in theirs.items():
        yield [name, f"{np.mean([econml(spec['data'], method)[0] for spec in specs]):.2f} s"]
