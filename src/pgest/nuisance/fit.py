"""Fitting the propensity and censoring models to the way in which the study ran."""

from dataclasses import replace
from functools import partial

import numpy as np

from pgest.arrays import Json
from pgest.caveats import warn
from pgest.data import Block, Problem, Sample
from pgest.errors import EstimationError, some
from pgest.nuisance import history
from pgest.nuisance.checks import fitted_rows, history_suspects
from pgest.nuisance.history import Extra
from pgest.nuisance.logistic import Logistic, fit_logistic, refit_logistic
from pgest.nuisance.omissions import failures
from pgest.nuisance.schedule import Decisions, Response, Schedule, Tally, assigned_once, tally
from pgest.nuisance.two_arms import PROPENSITY_REMEDY, Nuisance, treated_when_available, uncensored
from pgest.subjects import count_subjects

CENSORING_REMEDY = "Remove or merge such terms in censoring.covariates."
WORTH_ADDING = 0.05  # a needless term costs a nuisance model little, and a missing one biases it
FEW_LOST = 0.01  # of the subjects


def fit_nuisance(
    problem: Problem,
    treated: Response = treated_when_available,
    stays: Response = uncensored,
    everyone: bool = False,
) -> Nuisance:
    """`treated` and `stays` say which rows the propensity and censoring models describe.

    An estimator that must weight `everyone` into both arms cannot set any row aside.
    """
    nuisance = _with_propensity(problem, treated)
    _judge_overlap(problem, nuisance, treated, everyone)
    return with_censoring(problem, nuisance, stays)


def with_censoring(problem: Problem, nuisance: Nuisance, stays: Response = uncensored) -> Nuisance:
    """With the model of dropout, if the spec asks for one and anyone drops out."""
    if not problem.spec.censoring:
        return nuisance
    if not problem.sample.total(lambda block: int(np.isnan(block.outcome).sum())):
        warn(
            "no-dropout",
            "No outcome is missing, so there are no censoring weights. For a subject who left, "
            "add a row with an empty outcome.",
        )
        return nuisance
    times = dropout_schedule(problem, stays)
    decisions = Decisions(stays, times)
    if lost := problem.sample.total(partial(_all_leave, stays, times)):
        warn(
            "certain-dropout",
            f"At some visit every outcome is missing, so {lost:,} subjects count as dropping out "
            "there, and nobody is weighted for them. The effect is that at the visits before it. "
            "If no outcome was to be measured then, remove censoring or those rows.",
        )
    if not problem.sample.total(partial(_count_leaving, decisions)):
        return replace(nuisance, dropout_times=times)
    censoring = _fit(problem, "censoring", decisions, problem.spec.censoring.history)
    _judge_certain_dropout(problem.sample, censoring)
    return replace(nuisance, censoring=censoring, dropout_times=times)


def refit_nuisance(sample: Sample, nuisance: Nuisance) -> Nuisance:
    """The same models on a resample. Raises NoMaximumError if it has a separation of its own."""
    fits: Json = {model.design: refit_logistic(sample, model) for model in nuisance.fitted}
    return replace(nuisance, **fits)


def _count_leaving(stays: Response, block: Block) -> int:
    y, weights = stays(block)
    return int(((y == 0) & (weights > 0)).sum())


def _all_leave(stays: Response, times: Schedule, block: Block) -> int:
    return _count_leaving(stays, block) - _count_leaving(Decisions(stays, times), block)


def _has_visits(problem: Problem) -> bool:
    return problem.summary.is_panel and not problem.first_release


def dropout_schedule(problem: Problem, stays: Response) -> Schedule:
    if not _has_visits(problem):
        return Schedule()
    return Schedule.of(tally(problem.sample, stays), by_last=False)


def treatment_schedule(problem: Problem, treated: Response) -> tuple[Schedule, bool]:
    """When treatment is decided, and whether all of a subject's follows from one choice."""
    if not _has_visits(problem):
        return Schedule(), False
    spec, counts = problem.spec, tally(problem.sample, treated)
    # A model of one visit's effect may compare the arms at each visit, as a trial's does. Its
    # known probabilities need not be given the last treatment either.
    by_visit = not spec.needs.whole_histories
    once = by_visit and not spec.models_history() and assigned_once(counts)
    if once or (by_visit and spec.propensity.known):
        return Schedule.of(counts, by_last=False), once
    return Schedule.of(counts, by_last=True).with_dose_limit(counts), once


def history_columns(problem: Problem, counts: Tally) -> list[Extra]:
    """The last treatment, entry and the visit, and the first row's values of any baseline terms."""
    extras = history.basic_history(counts)
    if "baseline" in problem.designs:  # the marginal model reads these on the first row
        extras += history.design_columns("baseline", problem.designs["baseline"], at_entry=True)
    return extras


def _with_propensity(problem: Problem, treated: Response) -> Nuisance:
    spec, given = problem.spec, problem.spec.propensity
    times, once = treatment_schedule(problem, treated)
    decisions = Decisions(treated, times)
    if times.closed and not problem.sample.total(lambda block: int(decisions(block)[1].any())):
        raise EstimationError(
            "At every visit, all who are at risk have the same treatment. With no overlap, its "
            "effect cannot be told from that of time or of the earlier treatments.",
            "Check id, time and the treatment. If lag() drops first rows, give it a fill.",
        )
    if given.known:
        return Nuisance(given.value, None, times, assigned_once=once)
    model = _fit(problem, "propensity", decisions, spec.models_history())
    return Nuisance(model, None, times, assigned_once=once)


def _fit(problem: Problem, design: str, decisions: Decisions, with_history: bool) -> Logistic:
    """With history: the last treatment, entry and the visit, and then what a score test finds."""
    sample, given = problem.sample, problem.spec.propensity
    ridge = given.ridge if design == "propensity" and given.penalty == "ridge" else 0.0
    remedy = PROPENSITY_REMEDY if design == "propensity" else CENSORING_REMEDY
    fit = partial(fit_logistic, sample, design, decisions, f"the {design} model", remedy, ridge)
    if not with_history or not _has_visits(problem):
        return fit(())
    counts = tally(sample, decisions)
    extras = history_columns(problem, counts)
    model = fit(tuple(extras))
    if ridge:
        return model
    suspects = history_suspects(problem, design, counts, with_products=True)
    found = failures(sample, partial(fitted_rows, model), suspects, WORTH_ADDING)
    if not (more := [extra for suspect, _ in found for extra in suspect.extras]):
        return model
    try:
        richer = fit((*extras, *more))
    except EstimationError:
        return model  # the diagnostics test the model that is kept, and say what it misses
    return richer if len(richer.directions) <= len(model.directions) else model


def _judge_overlap(problem: Problem, nuisance: Nuisance, treated: Response, everyone: bool) -> None:
    sample, model = problem.sample, nuisance.propensity
    terms = model.separating_terms(sample) if isinstance(model, Logistic) else []
    if not terms and not nuisance.treatment_times.closed and model is not None:
        return
    at_risk, closed, certain, subjects, kept = sample.total(partial(_count_rows, nuisance, treated))
    remedy = PROPENSITY_REMEDY
    if model is None and certain:
        terms, remedy = [problem.spec.propensity.column], "Or check the known probabilities."
        if problem.spec.needs.whole_histories:
            remedy += " In msm, mark the rows on which nothing was decided with availability."
    culprits = some([f"'{term}'" for term in terms])
    if terms and (everyone or kept < subjects / 2):
        raise EstimationError(
            f"There is separation in the propensity model: {certain:,} of {at_risk:,} rows are "
            f"predicted perfectly by {culprits}, so the arms do not overlap there.",
            f"Restrict the analysis to those who could have had either arm. {remedy}",
        )
    if terms:
        warn(
            "rows-set-aside",
            f"{certain:,} of {at_risk:,} rows were set aside, because {culprits} predicts their "
            "treatment perfectly. The effect is that in the other rows.",
        )
    if closed and not problem.spec.needs.whole_histories:
        warn(
            "rows-set-aside",
            f"{closed:,} of {at_risk:,} rows were set aside, because they are at visits with no "
            "decision: all who were at risk there had the same treatment. The effect is that in "
            "the other rows.",
        )


def _count_rows(nuisance: Nuisance, treated: Response, block: Block) -> tuple[int, ...]:
    """Rows at risk, closed and predicted perfectly; subjects at risk, and with a row left."""
    at_risk = treated(block)[1] > 0
    closed = at_risk & nuisance.treatment_times.is_closed(block)
    undecided = at_risk & nuisance.at(block).undecided
    open_to_some = count_subjects(at_risk & ~closed, block.starts)
    kept = count_subjects(at_risk & ~undecided, block.starts)
    return at_risk.sum(), closed.sum(), (undecided & ~closed).sum(), open_to_some, kept


def _judge_certain_dropout(sample: Sample, model: Logistic) -> None:
    """Rows that are certain to stay need no weight. Those certain to leave have no stand-in."""
    if not model.directions or not (lost := sample.total(partial(_certain_to_leave, model))):
        return
    culprits = some([f"'{term}'" for term in model.separating_terms(sample)]) or "the visit"
    said = f"{lost:,} dropouts are predicted perfectly by {culprits}"
    if lost > max(1, FEW_LOST * sample.n_subjects):
        raise EstimationError(
            f"There is separation in the censoring model: {said}.", CENSORING_REMEDY
        )
    warn(
        "certain-dropout",
        f"{said}, and were set aside: nobody like them stayed to be weighted for them.",
    )


def _certain_to_leave(model: Logistic, block: Block) -> int:
    stays, weights = model.response(block)
    return int((model.at(block).certain & (weights > 0) & (stays == 0)).sum())
