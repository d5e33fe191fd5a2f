"""A study whose cells each give some measures of a data set, whose means must lie in a range."""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

import pgest
from studies import options, output, runner

Measures = dict[str, float]


class Cell(NamedTuple):
    """A measure named "x over y" is the ratio of two means."""

    name: str
    measure: Callable[[np.random.Generator], Measures]
    targets: dict[str, tuple[float, float] | None]


def run_one(cell: Cell, seed: int, replicate: int) -> Measures:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pgest.PgestWarning)
        return cell.measure(runner.generator(seed, cell.name, replicate))


def judge(cell: Cell, replicates: pd.DataFrame) -> list[dict[str, object]]:
    rows = []
    for name, target in cell.targets.items():
        top, _, bottom = name.partition(" over ")
        size = replicates[bottom] if bottom else np.ones(len(replicates))
        value = replicates[top].mean() / size.mean()
        error = (replicates[top] - value * size).sem() / size.mean()
        verdict = target and ("passes" if target[0] <= value <= target[1] else "**fails**")
        found = {"cell": cell.name, "measure": name, "mean": f"{value:.3f}", "±": f"{error:.3f}"}
        bounds = f"{target[0]:g} to {target[1]:g}" if target else ""
        rows.append(found | {"target": bounds, "verdict": verdict or ""})
    return rows


def main(name: str, about: str, every: Sequence[Cell]) -> int:
    given, cells = options.parse(name, about, every, replicates=300)
    rows = []
    done = runner.run(cells, given.replicates, given.seed, given.jobs, run_one)
    for cell, replicates in zip(cells, done, strict=True):
        rows += judge(cell, pd.DataFrame(replicates, dtype=float))
        table = pd.DataFrame(rows)
        given.out.mkdir(parents=True, exist_ok=True)
        table.to_csv(given.out / "cells.csv", index=False)
    print(output.markdown(table))
    return int((table["verdict"] == "**fails**").any())
