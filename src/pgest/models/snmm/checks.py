"""The diagnostics of a selected model, in one pass over the data."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pgest.arrays import Floats, Ints, Json
from pgest.data.sample import Block
from pgest.errors import EstimationError
from pgest.models import diagnostics
from pgest.models.snmm.rows import SnmmEquations, SnmmRows
from pgest.models.snmm.setup import Setup
from pgest.models.system import System
from pgest.models.targets import AVERAGE_EFFECT
from pgest.numerics.distributions import chi_square_p
from pgest.numerics.linalg import inverse
from pgest.numerics.sandwich import FEWER_TERMS, RowEquations, ScoreSums

FEEDBACK_P = 0.01


def diagnose(setup: Setup, system: System, warnings: list[str]) -> Json:
    spec, sample, layout = setup.problem.spec, setup.problem.sample, setup.layout
    assert isinstance(system.equations, SnmmEquations)
    active, kept = system.active, np.flatnonzero(system.active[: layout.k])
    equations = replace(system.equations, blip=layout.blip[kept])
    bread = system.inverse_jacobian()[kept][:, active]
    compare = (
        spec.weighting == "full"
        and sample.n_rows > sample.n_subjects > 2 * len(kept)
        and bool(np.any(equations.alpha))
    )
    sums = sample.total(
        partial(_block_sums, equations, system.theta[active], bread, layout.blip, compare)
    )
    designs = sample.designs
    diagnostics.warn_of_few_subjects(sample.n_subjects, layout.k, warnings)
    names = [AVERAGE_EFFECT.lower(), *(layout.names[j] for j in kept[1:])]
    found = {
        **sums["weights"].judge(
            designs["covariates"].columns, diagnostics.UNDER_OVERLAP_WEIGHTS, warnings
        ),
        **diagnostics.judge_support(sums["support"], designs["modifiers"].columns, warnings),
        **diagnostics.judge_influence(sums["influence"], names, sample.n_subjects, warnings),
    }
    if compare:
        found["sequential_test"] = _judge_weighting(sums["sequential"], bread, warnings)
    return found


def _block_sums(
    equations: SnmmEquations,
    theta: Floats,
    bread: Floats,
    candidates: Ints,
    compare: bool,
    block: Block,
) -> dict[str, Any]:
    rows = SnmmRows(block, equations.nuisance, equations.blip)
    own, w = equations.on(rows, theta), rows.weights
    sums = {
        "weights": diagnostics.WeightSums.of(
            rows.h, rows.a, rows.nuisance.probability, block.weights, w * np.abs(rows.r)
        ),
        "support": diagnostics.support_sums(rows.h[:, candidates], rows.a, w),
        "influence": diagnostics.influence_sums(own, bread),
    }
    if compare:
        sequential = replace(equations.correlation, sequential=True)
        other = replace(equations, correlation=sequential).on(rows, theta)
        sums["sequential"] = (_side_by_side(own, other), other.jacobian())
    return sums


def _side_by_side(first: RowEquations, second: RowEquations) -> ScoreSums:
    scores = np.hstack([first.scores(), second.scores()])
    cross = np.vstack([first.nuisance.cross, second.nuisance.cross])
    return ScoreSums.of_scores(scores.sum(axis=0), scores, first.nuisance._replace(cross=cross))


def _judge_weighting(
    sequential: tuple[ScoreSums, Floats], bread: Floats, warnings: list[str]
) -> Json | None:
    """A Hausman test: the two weightings' solutions differ by J_s⁻¹S_s − J_f⁻¹S_f."""
    sums, jacobian = sequential
    try:
        contrast = np.hstack([-bread, inverse(jacobian, "W", FEWER_TERMS)[: len(bread)]])
        precision = inverse(sums.covariance(contrast, "stacked"), "Its variance", FEWER_TERMS)
    except EstimationError:
        return None  # the two coincide in some direction, as when the correlation is near 0
    difference = contrast @ sums.score
    statistic = float(difference @ precision @ difference)
    p_value = chi_square_p(statistic, len(difference))
    if p_value < FEEDBACK_P:
        warnings.append(
            f"Full and sequential weighting differ by more than chance (p = {p_value:.2g}). "
            "Treatment may move later covariates, which biases weighting: full. Set weighting: "
            "sequential, or correlation: independence."
        )
    return {"statistic": statistic, "df": len(difference), "p_value": p_value}
