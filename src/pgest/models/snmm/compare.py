"""The working correlations side by side, and which to use."""

from dataclasses import replace

import numpy as np

from pgest.arrays import Columns, Json
from pgest.errors import PgestError, some
from pgest.models.snmm.checks import FEEDBACK_P, diagnose
from pgest.models.snmm.select import modifier_names, select
from pgest.models.snmm.setup import Setup
from pgest.models.system import System
from pgest.numerics.correlation import CORRELATIONS

WORTHWHILE = 0.95  # a richer structure must cut the variance to this share of a simpler one's


def compare_correlations(setup: Setup, chosen: System) -> tuple[Columns, str]:
    """A table, and the simplest correlation that no richer one clearly beats.

    Precision is the geometric mean of the sandwich variances of the chosen model's effects, with
    the small-sample correction, since a richer structure fits more noise.
    """
    rows = [_assess(setup, chosen, name) for name in CORRELATIONS]
    best = rows[0]
    for row in rows[1:]:
        if not row["note"] and row["variance"] < WORTHWHILE * best["variance"]:
            best = row
    baseline = rows[0]["variance"]
    table = {key: [row[key] for row in rows] for key in rows[0]}
    table["variance"] = [variance / baseline for variance in table["variance"]]
    return table, best["correlation"]


def _assess(given: Setup, chosen: System, name: str) -> Json:
    spec = given.problem.spec
    row: Json = {"correlation": name, "variance": np.nan, "selected": "", "note": ""}
    if name != "independence" and (key := spec.weights_by_row()):
        return row | {"note": f"not valid with {key}"}
    variances = spec.occasion_variances and name == "unstructured"
    other = spec.model_copy(update={"correlation": name, "occasion_variances": variances})
    try:
        setup = Setup.of(replace(given.problem, spec=other), given.nuisance)
        selected = modifier_names(setup, select(setup, [], False).system.active)
        system = setup.system(setup.refit(chosen.active), chosen.active)
        bread = system.inverse_jacobian()[np.flatnonzero(chosen.active[: setup.layout.k])]
        covariance = system.sums(leverage=True).covariance(bread, "stacked")
        test = diagnose(setup, system, []).get("sequential_test")
    except PgestError as error:
        if name == "independence":
            raise
        return row | {"note": error.cause}
    row |= {"variance": np.exp(np.log(np.diag(covariance)).mean()), "selected": some(selected, 12)}
    if test and test["p_value"] < FEEDBACK_P:
        row["note"] = "may be biased; try weighting: sequential"
    return row
