"""The modifiers join the outcome and propensity models, which must not make those unfittable."""

from functools import partial
from typing import Any, TypeVar

from pgest.errors import some
from pgest.models.base import Problem
from pgest.models.logistic import design_gram
from pgest.models.screen import GRAM_CHUNKS, dependent_columns
from pgest.numerics.linalg import first_dependence
from pgest.terms.design import Design

P = TypeVar("P", bound=Problem[Any])
ROWS_PER_TERM = 3  # in the smallest arm; a logistic model with fewer is close to separation


def with_joined_terms_fittable(problem: P, warnings: list[str]) -> P:
    designs, given = problem.sample.designs, problem.spec.propensity
    narrowed = {}
    if given.covariates is None and not given.known and given.penalty == "none":
        design, own = designs["propensity"], problem.summary["own_covariates"]
        fewest = min(problem.summary["treatment"]["counts"])
        if len(design.terms) > own and fewest < ROWS_PER_TERM * len(design.columns):
            warnings.append(
                f"The smallest arm has {fewest:,} rows, too few for the propensity model to hold "
                f"{some(design.terms[own:])} beside the covariates. If one of those affects "
                "treatment, add it to covariates."
            )
            problem = problem.with_designs({"propensity": design.subset(range(own))})
    for name in ("covariates", "propensity"):
        if name in designs and (spare := _spare_columns(problem, name)):
            narrowed[name] = problem.sample.designs[name].without(spare)
    return problem.with_designs(narrowed) if narrowed else problem


def _spare_columns(problem: Problem[Any], name: str) -> set[str]:
    """Those that add nothing, as one of a spline's does once its variable is a modifier."""
    sample = problem.sample
    design: Design = sample.designs[name]
    joined = {
        c
        for key in ("modifiers", "baseline")
        if key in sample.designs
        for c in sample.designs[key].columns
    }
    own = [column for column in design.columns if column not in joined]
    has_added = len(sample.designs["covariates"].terms) > problem.summary["own_covariates"]
    if not (own or has_added) or len(joined) == 1 or sample.n_rows <= len(design.columns):
        return set()
    gram = partial(design_gram, name)
    if not first_dependence(sample.thinned(GRAM_CHUNKS).total(gram)):
        return set()
    whole = sample.total(gram)
    if dependent_columns(whole, design.columns, ["Intercept", *own]):
        return set()  # collinear without the modifiers' help: a slip, which the fit refuses
    first = [column for column in design.columns if column in joined]
    spare = set(dependent_columns(whole, design.columns, first + own))
    return spare - joined if name == "covariates" else spare  # the blip's columns must stay in H
