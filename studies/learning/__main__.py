"""Measure the learners, the search, `split` and `calibrate`. Exit 1 if one misses its target."""

import sys

import numpy as np
import pandas as pd

from studies import options, output, runner
from studies.learning.cells import CELLS, Cell, run_one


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


def main() -> int:
    given, cells = options.parse("learning", __doc__, CELLS, replicates=300)
    rows = []
    done = runner.run(cells, given.replicates, given.seed, given.jobs, run_one)
    for cell, replicates in zip(cells, done, strict=True):
        rows += judge(cell, pd.DataFrame(replicates, dtype=float))
        table = pd.DataFrame(rows)
        given.out.mkdir(parents=True, exist_ok=True)
        table.to_csv(given.out / "cells.csv", index=False)
    print(output.markdown(table))
    return int((table["verdict"] == "**fails**").any())


if __name__ == "__main__":
    sys.exit(main())
