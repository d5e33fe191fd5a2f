"""The strength of measured covariates, as a yardstick for that of a missing one.

The model is fitted with the covariates and without them. Their gains are

    y = σ²(without)/σ²(with) − 1   and   d = ν²(with)/ν²(without) − 1.

These are Chernozhukov and others' gain statistics.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from pgest.caveats import collected, warn
from pgest.data import Problem
from pgest.engine.adapt import adapted
from pgest.engine.linear_form import LinearForm
from pgest.engine.recipe import fit
from pgest.engine.record import FitRecord
from pgest.engine.targets import POPULATION_EFFECT, weight_matrix
from pgest.errors import EstimationError, InputError, some, suggest
from pgest.sensitivity.bounds import Gain
from pgest.sensitivity.readings import Readings, term_readings
from pgest.sensitivity.representer import model_scales, plain_population_variances
from pgest.terms.design import Design

ADJUSTED = ("covariates", "modifiers", "propensity")


class Variances(NamedTuple):
    """σ² and ν²."""

    outcome: float
    representer: float


def benchmark_gains(
    problem: Problem, record: FitRecord, form: LinearForm, names: Sequence[str]
) -> dict[str, Gain]:
    """For each average effect, of the `names` together. Every term that reads one of them goes."""
    designs = _without_learned_terms(problem, record)
    wanted = frozenset().union(*(_find(name, designs) for name in names))
    fewer = designs | {
        key: design.named({t.name for t in design.coded if not term_readings(t) & wanted})
        for key, design in designs.items()
        if key != "censoring"
    }
    try:
        whole, short = (_refitted_variances(problem, own, form) for own in (designs, fewer))
    except EstimationError as error:
        cause = f"The benchmark's fits, with {some(names)} and without, failed. {error.cause}"
        raise EstimationError(cause, "Choose another benchmark, or give the two shares.") from None
    gains = {
        name: Gain(
            short[name].outcome / own.outcome - 1, own.representer / short[name].representer - 1
        )
        for name, own in whole.items()
    }
    if idle := [name for name, gain in gains.items() if min(gain) <= 0]:
        warn(
            "weak-benchmark",
            f"For the {some(idle)}, {some(names)} adds nothing to the model of the treatment, or "
            "to that of the outcome. So it is no yardstick, and no bounds are taken from it. "
            "Choose a covariate that predicts both.",
        )
    return gains


def _without_learned_terms(problem: Problem, record: FitRecord) -> dict[str, Design]:
    """The fit's designs, with the selected modifiers alone."""
    read = {f.variable for own in problem.as_read.values() for t in own.coded for f in t.factors}
    searched = problem.designs["searched"].terms if "searched" in problem.designs else ()
    designs = {}
    for key in problem.as_read:
        coded = problem.designs[key].coded
        kept = {t.name for t in coded if t.name in searched or t.factors[0].variable in read}
        designs[key] = problem.designs[key].named(kept)
    modifiers = designs["modifiers"].named(record.selected)
    return designs | {"modifiers": modifiers, "keep": modifiers.subset(())}


def _find(name: str, designs: Mapping[str, Design]) -> Readings:
    """What a term reads, or else a column at every lag at which the terms read it."""
    coded = [term for key in ADJUSTED if key in designs for term in designs[key].coded]
    terms = {term.name: term_readings(term) for term in coded}
    for term, own in terms.items():
        if term.replace(" ", "") == name.replace(" ", ""):
            return own
    every = frozenset().union(*terms.values())
    if found := frozenset(one for one in every if one[0] == name):
        return found
    known: Collection[str] = sorted({*terms, *(column for column, _ in every)})
    raise InputError(
        f"The benchmark '{name}' is no covariate of this fit.{suggest(name, known)}",
        f"Name a term, or a column that the terms use: {some(list(terms), 12) or 'it has none'}.",
    )


def _refitted_variances(
    problem: Problem, designs: Mapping[str, Design], form: LinearForm
) -> dict[str, Variances]:
    """With no penalty and no search, and under independence, so that the shares are the rows'.

    Any learner learns again, from these designs alone.
    """
    spec = problem.spec
    keys = {"penalty": "none", "correlation": "independence", "learners": spec.used_learners}
    if spec.discovers:
        keys["discover"] = False
    bare = replace(problem.unadapted().with_keys(**keys), as_read=designs).with_designs(designs)
    with collected():  # its warnings would repeat the fit's, or concern a model that is not used
        solution, estimate, _ = fit(adapted(bare), diagnose=False)
    averages = [target for target in estimate.targets if target.kind == "summary"]
    found = model_scales(solution.system, form, weight_matrix(averages))
    variances = {
        target.name: Variances(scale.outcome_variance, scale.representer_variance)
        for target, scale in zip(averages, found, strict=True)
    }
    if form.predictions:
        variances[POPULATION_EFFECT] = Variances(*plain_population_variances(solution.system, form))
    return variances
