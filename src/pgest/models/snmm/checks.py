"""The diagnostics of a selected model, and the working correlations side by side."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pgest.arrays import Columns, Floats, Ints, Json
from pgest.caveats import collected, warn
from pgest.data import Block
from pgest.engine import diagnostics
from pgest.engine.blip import modifier_names
from pgest.engine.system import System
from pgest.engine.targets import AVERAGE_EFFECT
from pgest.errors import EstimationError, PgestError, some
from pgest.models.snmm.equation import SnmmEquations
from pgest.models.snmm.select import select
from pgest.models.snmm.setup import ADVICE_CHUNKS, Setup
from pgest.numerics.correlation import CORRELATIONS
from pgest.numerics.distributions import chi_square_p
from pgest.numerics.linalg import inverse
from pgest.numerics.sandwich import FEWER_TERMS, ScoreSums
from pgest.subjects import subject_sums

FEEDBACK_P = 0.01
WORTHWHILE = 0.95  # a richer structure must cut the variance to this share of a simpler one's


def diagnose(setup: Setup, system: System) -> Json:
    """Overlap, balance, support and influence in one pass, and the test of the weighting."""
    spec, sample, layout = setup.problem.spec, setup.problem.sample, setup.layout
    assert isinstance(system.equations, SnmmEquations)
    active, kept = system.active, np.flatnonzero(system.active[: layout.k])
    equations = system.equations.among(active)
    bread = system.inverse_jacobian()[kept][:, active]
    compare = (
        spec.weighting == "full"
        and sample.n_rows > sample.n_subjects > 2 * len(kept)
        and bool(np.any(equations.alpha))
        and not setup.nuisance.assigned_once
    )
    theta, usual = system.theta[active], diagnostics.treated_share(setup.problem)
    sums = sample.total(partial(_block_sums, equations, theta, bread, layout.blip, usual))
    designs = sample.designs
    diagnostics.warn_of_few_subjects(setup.problem)
    names = [AVERAGE_EFFECT.lower(), *(layout.names[j] for j in kept[1:])]
    found = {
        **diagnostics.judge_weights(setup.problem, setup.nuisance, sums["weights"]),
        **diagnostics.modifier_rows(sums["support"], designs["modifiers"].columns),
        **diagnostics.judge_influence(sums["influence"], names, sample.n_subjects),
    }
    if compare:
        found["sequential_test"] = _judge_weighting(system.selected())
    return found


def _block_sums(
    equations: SnmmEquations,
    theta: Floats,
    bread: Floats,
    candidates: Ints,
    usual: float,
    block: Block,
) -> Json:
    rows = equations.rows(block)
    w, k = rows.weights, len(equations.blip)
    pull = (rows.b @ bread[:, :k].T) * rows.r[:, None] + rows.h @ bread[:, k:].T
    residual = rows.y - rows.a * (rows.b @ theta[:k]) - rows.h @ theta[k:]
    pull *= w[:, None] * equations.weigh(rows, residual[:, None])
    return {
        "weights": diagnostics.WeightSums.of(
            rows.h, rows.a, rows.nuisance.probability, block.weights, w * np.abs(rows.r), usual
        ),
        "support": diagnostics.support_sums(rows.columns(candidates), rows.a, w * np.abs(rows.r)),
        "influence": diagnostics.influence_sums(subject_sums(pull, rows.starts)),
    }


def _difference_sums(
    pair: Sequence[SnmmEquations],
    theta: Floats,
    breads: Sequence[Floats],
    with_nuisance: bool,
    block: Block,
) -> ScoreSums:
    """For the second equations' scores minus the first's, each times its bread (k, p)."""
    rows = pair[0].rows(block)
    first, second = (equations.on(rows, theta) for equations in pair)
    scores = second.scores() @ breads[1].T - first.scores() @ breads[0].T
    terms = first.nuisance()
    cross = breads[1] @ second.nuisance().cross - breads[0] @ terms.cross
    return ScoreSums.of(scores.sum(axis=0), scores, terms._replace(cross=cross), with_nuisance)


def _judge_weighting(full: System) -> Json | None:
    """A Hausman test: the two weightings' solutions differ by J_s⁻¹S_s − J_f⁻¹S_f."""
    equations, k = full.equations, full.n_effects
    assert isinstance(equations, SnmmEquations)
    if (part := full.sample.thinned(ADVICE_CHUNKS)) is not full.sample:
        full = replace(full.on(part), known=None, inverses={})
    other = replace(equations, correlation=replace(equations.correlation, sequential=True))
    sequential = replace(full, equations=other, known=None, inverses={})
    try:
        breads = [one.bread(np.arange(len(one.theta)) < k) for one in (full, sequential)]
        at = ((equations, other), full.theta, breads, full.needs_nuisance_sums(0))
        sums = full.with_nuisance_sums(part.total(partial(_difference_sums, *at)), 0)
        precision = inverse(sums.covariance("stacked"), "Its variance", FEWER_TERMS)
    except EstimationError:
        return None  # the two coincide in some direction, as when the correlation is near 0
    difference = sums.score
    statistic = float(difference @ precision @ difference)
    p_value = chi_square_p(statistic, len(difference))
    if p_value < FEEDBACK_P:
        warn(
            "feedback",
            f"Full and sequential weighting differ by more than chance (p = {p_value:.2g}). "
            "Treatment may move later covariates, which biases weighting: full. Set weighting: "
            "sequential, or correlation: independence.",
        )
    return {"statistic": statistic, "df": len(difference), "p_value": p_value}


def compare_correlations(setup: Setup, chosen: System) -> tuple[Columns, str]:
    """A table, and the simplest correlation that no richer one clearly beats.

    Precision is the geometric mean of the sandwich variances of the chosen model's effects, with
    the small-sample correction, since a richer structure fits more noise.
    """
    with collected():  # the warnings of fits that are not reported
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
    other = given.problem.with_keys(correlation=name, occasion_variances=variances)
    try:
        setup = Setup.of(other, given.nuisance)
        selected = modifier_names(setup.problem, select(setup, False).system.active)
        system = setup.system(setup.refit(chosen.active), chosen.active)
        bread = system.inverse_jacobian()[np.flatnonzero(chosen.active[: setup.layout.k])]
        covariance = system.sums(bread, leverage=True).covariance("stacked")
        test = diagnose(setup, system).get("sequential_test")
    except PgestError as error:
        if name == "independence":
            raise
        return row | {"note": error.cause}
    row |= {"variance": np.exp(np.log(np.diag(covariance)).mean()), "selected": some(selected, 12)}
    if test and test["p_value"] < FEEDBACK_P:
        row["note"] = "may be biased; try weighting: sequential"
    return row
