"""The weights' diagnostics, and what the model has taken the data to mean."""

from functools import partial

import numpy as np

from pgest.arrays import Floats, Json
from pgest.data.sample import Block
from pgest.errors import some
from pgest.models import diagnostics
from pgest.models.base import Problem
from pgest.models.msm.weights import Weighting, WeightRows, baseline
from pgest.spec.msm import MsmSpec
from pgest.subjects import previous

LEAST_EFFECTIVE = 0.1  # as a share of the rows


def diagnose(problem: Problem[MsmSpec], weighting: Weighting, warnings: list[str]) -> Json:
    sample, designs = problem.sample, problem.sample.designs
    balance, moves = sample.total(partial(_block_sums, weighting))
    names = [*designs["covariates"].columns, *["the previous treatment"] * weighting.stops]
    found = balance.judge(names, diagnostics.UNDER_INVERSE_WEIGHTS, warnings)
    if moving := [designs["baseline"].columns[j] for j in np.flatnonzero(moves)]:
        warnings.append(
            f"The baseline term or modifier {some(moving)} changes within subjects. Only its value "
            "on a subject's first row is used."
        )
    weights = weighting.gather(sample)
    effective = weights.sum() ** 2 / (weights @ weights)
    if effective < LEAST_EFFECTIVE * len(weights):
        warnings.append(
            f"The weights are very uneven: {len(weights):,} rows count as {effective:,.0f}, so the "
            "intervals may be too narrow. Consider truncate: 0.01, or a shorter follow-up."
        )
    diagnostics.warn_of_few_subjects(sample.n_subjects, len(designs["modifiers"].columns), warnings)
    summary = {"mean": weights.mean(), "min": weights.min(), "max": weights.max()}
    return found | {"weights": summary | {"effective_sample_size": effective}}


def notes(problem: Problem[MsmSpec], weighting: Weighting, weights: Json) -> list[str]:
    spec, name = problem.spec, problem.spec.treatment.column
    said = [
        f"Weights: mean {weights['mean']:.3g}, from {weights['min']:.3g} to {weights['max']:.3g}; "
        f"effective sample size {weights['effective_sample_size']:,.0f}."
    ]
    if problem.summary["occasions"]["max"] == 1:
        if spec.baseline or spec.modifiers:
            said.append("The means are for the analysed subjects' own baseline terms.")
        return said
    outcome = "last outcome" if problem.summary["final_outcome"] else "outcome at each visit"
    said.append(f"'{name}' is the effect of each treated visit so far on the {outcome}.")
    if not weighting.stops:
        said.append("Treatment never stops, so the propensity model is that of starting it.")
    return said


def _block_sums(weighting: Weighting, block: Block) -> tuple[diagnostics.WeightSums, Floats]:
    """Balance is judged at each decision, under that decision's own weight."""
    rows = WeightRows(weighting, block)
    base = block.weights * rows.decided
    x, probability = block.matrix("covariates"), rows.nuisance.probability
    if weighting.stops:  # doubled, since its standard deviation is at most a half
        x = np.column_stack([x, 2 * previous(block.treatment, block.starts)])
    balance = diagnostics.WeightSums.of(x, block.treatment, probability, base, base / rows.received)
    return balance, (block.matrix("baseline") != baseline(block, "baseline")).sum(axis=0)
