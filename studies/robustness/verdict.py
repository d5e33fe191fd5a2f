"""Whether a cell passes, and whether the study does."""

import math
import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from studies.output import share, tallies
from studies.robustness.cell import Cell
from studies.runner import Replicate

LEAST_COVERAGE, MOST_COVERAGE = 0.92, 0.98
LEAST_TOLD = 0.95
MOST_FALSE_ALARMS = 0.10


def judge(cell: Cell, replicates: Sequence[Replicate]) -> dict[str, Any]:
    """The cell's row of cells.csv. A refusal, or a missing interval, does not cover."""
    truth = cell.truth
    coverage = share(one.row.covers(truth) for one in replicates)
    told = share(names_cause(one, cell.cause) for one in replicates) if cell.cause else math.nan
    if any(one.crash for one in replicates):
        verdict = "crashes"
    elif LEAST_COVERAGE <= coverage <= MOST_COVERAGE:
        verdict = "covers"
    elif told >= LEAST_TOLD:
        verdict = "names the cause"
    else:
        verdict = "fails"
    estimates = pd.Series([one.row.estimate for one in replicates])
    return {
        "cell": cell.name,
        "model": cell.model,
        "row": cell.estimand.row,
        "sound": cell.sound,
        "cause": cell.cause or "",
        "verdict": verdict,
        "passed": verdict in ("covers", "names the cause"),
        "replicates": len(replicates),
        "truth": truth,
        "mean_estimate": estimates.mean(),
        "sd_estimate": estimates.std(),
        "coverage": coverage,
        "no_interval": share(not one.row.has_interval for one in replicates),
        "told_cause": told,
        "n_fitted": sum(not (one.refusal or one.crash) for one in replicates),
        "n_warned": sum(bool(one.warnings) for one in replicates),
        **tallies(replicates),
    }


def names_cause(replicate: Replicate, cause: str) -> bool:
    return any(re.search(cause, text) for text in (replicate.refusal, *replicate.warnings))


def false_alarms(cells: pd.DataFrame) -> float:
    """The share of the sound cells' fits that have a warning, or NaN if there is no such fit."""
    sound = cells[cells["sound"]]
    fitted = sound["n_fitted"].sum()
    return sound["n_warned"].sum() / fitted if fitted else math.nan


def study_passes(cells: pd.DataFrame) -> bool:
    too_many_alarms = false_alarms(cells) > MOST_FALSE_ALARMS
    return bool(cells["passed"].all() and not too_many_alarms)
