"""What the data cannot inform: set aside before the fit and counted, or else refused."""

from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from pgest.arrays import Bools, Floats, Ints
from pgest.caveats import warn
from pgest.data import Block, Problem, Sample
from pgest.data.holders import FEW_SUBJECTS, Holders, Informative
from pgest.errors import EstimationError, InputError, some
from pgest.nuisance.logistic import design_gram
from pgest.numerics.linalg import dependent_columns, first_dependence
from pgest.terms.design import Design

P = TypeVar("P", bound=Problem)

ROWS_PER_COLUMN = 2  # with fewer in an arm, dependence comes from the data's width
COMMON, RARE = 3, 0.02  # a level is rare up to that many times the few, or that share of subjects
GRAM_CHUNKS, SPARE_ROWS = 2, 500
COLLINEAR = "collinear with others in one arm"
ROWS_PER_TERM = 3  # in the smallest arm; a logistic model with fewer is close to separation
LEAST_COPIES = 5  # subjects; fewer may have the same outcome at each visit by chance
LEAST_EVENTS = 5
NEARLY_ALL = 0.98


def without_thin_modifiers(problem: P, informative: Informative, selects: bool) -> P:
    """Set aside the modifiers' columns that an arm does not inform, except those in `keep`.

    A model that `selects` also loses rare ones that only a few subjects inform, since it would
    choose them for their noise. A factor's level that is set aside is pooled with the reference,
    so a common level stays, lest it spoil that. Columns that stay, yet are thin, get no interval.
    """
    sample, design = problem.sample, problem.designs["modifiers"]
    if not problem.is_fresh or not design.terms:
        return problem
    support = Holders.of(sample, "modifiers", informative)
    enough = np.maximum(np.minimum(FEW_SUBJECTS, support.rows[:-1] // 8), 1)
    if aside := _to_set_aside(sample, informative, support, enough if selects else 1):
        warn(
            "modifiers-set-aside",
            f"One arm has too few subjects to inform {len(aside):,} of the "
            f"{len(design.columns) - 1:,} modifiers' columns, which were set aside: "
            f"{some([f'{column} ({why})' for column, why in aside.items()], 8)}. They still adjust "
            "for confounding. A factor's level that is set aside shares its reference's effect.",
        )
        problem = problem.with_designs({"modifiers": design.without(aside)})
        if COLLINEAR in aside.values():
            problem = _without_copies(problem, [c for c in aside if aside[c] == COLLINEAR])
    thin = {
        column: _fewest(sample, counts)
        for column, counts in zip(design.columns[1:], support.columns[:-1, 1:].T, strict=True)
        if column not in aside and (counts < enough).any()
    }
    eventless = _without_events(problem, informative)
    holders = dict(zip(design.columns, support.columns[-1].tolist(), strict=True))
    infinite = [column for column in eventless if holders[column] > _most_rare(sample, support)]
    thin = eventless | thin
    if thin:
        warn(
            "thin-modifier",
            f"Too few subjects inform {some([f'{name} ({n})' for name, n in thin.items()])}, so "
            "there is no interval or p-value for it, and its estimate is unreliable. Remove it "
            "from the modifiers, or merge rare categories.",
        )
    least = 0 if thin else int(support.columns[:-1, 1:].min())
    summary = replace(problem.summary, set_aside=list(aside), thin=list(thin), infinite=infinite)
    return replace(problem, summary=replace(summary, least_support=least))


def _without_copies(problem: P, suspects: list[str]) -> P:
    """The outcome model loses those of the `suspects` that its other columns fully determine."""
    sample, design = problem.sample, problem.designs["covariates"]
    order = sorted(design.columns, key=lambda column: column in suspects)
    copies = dependent_columns(
        sample.total(partial(design_gram, "covariates")), design.columns, order
    )
    return problem.with_designs({"covariates": design.without(set(copies) & set(suspects))})


def _most_rare(sample: Sample, support: Holders) -> float:
    """The most subjects that a rare level has."""
    return float(max(COMMON * FEW_SUBJECTS * len(sample.arms), RARE * support.subjects[-1]))


def _to_set_aside(
    sample: Sample, informative: Informative, support: Holders, fewest: Ints | int
) -> dict[str, str]:
    """The columns, each with the reason. A rare one needs the `fewest` subjects in each arm."""
    design, kept = sample.designs["modifiers"], sample.designs["keep"].columns
    rare = _most_rare(sample, support)

    def is_thin(counts: Ints) -> bool:
        return bool((counts[:-1] < (fewest if counts[-1] <= rare else 1)).any())

    reasons = {
        column: _fewest(sample, counts[:-1])
        for column, counts in zip(design.columns[1:], support.columns.T[1:], strict=True)
        if is_thin(counts)
    }
    for term, counts in support.references.items():
        if is_thin(counts):
            why = f"pooled with the reference level, which has {_fewest(sample, counts[:-1])}"
            reasons.setdefault(design.columns[support.commonest(design, term)], why)
    left = [*kept, *(c for c in design.columns if c not in kept and c not in reasons)]
    if len(left) > 1 and support.rows.min() > ROWS_PER_COLUMN * len(left):
        for column in _dependent_in_an_arm(sample, informative, left):
            reasons[column] = COLLINEAR
    return {c: reasons[c] for c in design.columns if c in reasons and c not in kept}


def _without_events(problem: Problem, informative: Informative) -> dict[str, str]:
    """The columns whose ratio is 0 or infinite, as their subjects in one arm all fare alike."""
    sample, design = problem.sample, problem.designs["modifiers"]
    found: dict[str, str] = {}
    kinds = {"gaussian": [], "poisson": ["no events"], "binomial": ["no events", "only events"]}
    for kind in kinds[problem.spec.row_family] if design.terms else ():
        others = partial(_fares_otherwise, informative, kind, problem.spec.needs.trials)
        support = Holders.of(sample, "modifiers", others)
        lacking = (support.columns[:-1] == 0).any(axis=0)
        for term, counts in support.references.items():
            lacking |= (design.term_of_column == term) & (counts[:-1] == 0).any()
        found |= {design.columns[j]: f"{kind} in one arm" for j in np.flatnonzero(lacking) if j}
    return found


def _fares_otherwise(informative: Informative, kind: str, trials: int, block: Block) -> Bools:
    if kind == "no events":
        return informative(block) & (block.outcome > 0)
    return informative(block) & (block.outcome < block.panel.roles.get("trials", trials))


def _fewest(sample: Sample, counts: Ints) -> str:
    arms = ("untreated", "treated") if len(counts) == 2 else [f"in '{a}'" for a in sample.arms]
    return f"{counts.min()} {arms[int(counts.argmin())]}"


def _dependent_in_an_arm(sample: Sample, informative: Informative, order: list[str]) -> list[str]:
    grams = partial(_arm_grams, "modifiers", len(sample.arms), informative)
    columns = sample.designs["modifiers"].columns
    # Columns that some subjects tell apart are told apart by all, which saves a pass.
    if not any(
        dependent_columns(g, columns, order) for g in sample.thinned(GRAM_CHUNKS).total(grams)
    ):
        return []
    whole, found = sample.total(grams), list[str]()
    for gram in whole:
        found += dependent_columns(
            gram, columns, [column for column in order if column not in found]
        )
    return found


def _arm_grams(name: str, n_arms: int, informative: Informative, block: Block) -> Floats:
    """(H, c, c): the design's Gram matrix on each arm's informative rows."""
    x, used = block.matrix(name), informative(block)
    return np.array(
        [own.T @ own for own in (x[used & (block.treatment == h)] for h in range(n_arms))]
    )


def require_events(problem: Problem, sums: Floats) -> None:
    """Refuse an arm whose count or binary outcome never varies. `sums` (H, 2) are Σy and Σ(1 − y)
    in each arm, with y as a share of the trials.
    """
    for arm, (events, others) in zip(problem.sample.arms, sums, strict=True):
        if events == 0 or (others == 0 and problem.spec.family != "poisson"):
            raise EstimationError(
                f"The arm '{arm}' has {'only' if events else 'no'} events in "
                f"'{problem.spec.outcome}'. That is separation: a ratio is 0 or infinite, and no "
                "large-sample interval holds.",
                "Report the counts, or use an exact or Bayesian method for sparse data.",
            )


def with_joined_terms_fittable(problem: P) -> P:
    """The modifiers join the outcome and propensity models, and must not make those unfittable."""
    designs, given = problem.designs, problem.spec.propensity
    narrowed = {}
    if given.covariates is None and not given.known and given.penalty == "none":
        design, own = designs["propensity"], problem.summary.own_covariates
        fewest = min(problem.summary.treatment.counts)
        if len(design.terms) > own and fewest < ROWS_PER_TERM * len(design.columns):
            warn(
                "propensity-narrowed",
                f"The smallest arm has {fewest:,} rows, too few for the propensity model to hold "
                f"{some(design.terms[own:])} beside the covariates. If one of those affects "
                "treatment, add it to covariates.",
            )
            problem = problem.with_designs({"propensity": design.subset(range(own))})
    for name in ("covariates", "propensity"):
        if name in designs and (spare := _spare_columns(problem, name)):
            narrowed[name] = problem.designs[name].without(spare)
    return problem.with_designs(narrowed) if narrowed else problem


def _spare_columns(problem: Problem, name: str) -> set[str]:
    """Those that add nothing, as one of a spline's does once its variable is a modifier."""
    sample = problem.sample
    design: Design = sample.designs[name]
    of_effect = (sample.designs[key] for key in ("modifiers", "baseline") if key in sample.designs)
    joined = {column for one in of_effect for column in one.columns}
    own = [column for column in design.columns if column not in joined]
    has_added = len(sample.designs["covariates"].terms) > problem.summary.own_covariates
    if not (own or has_added) or len(joined) == 1 or sample.n_rows <= len(design.columns):
        return set()
    gram = partial(design_gram, name)
    # Columns that a few rows tell apart are told apart by all, which saves a pass.
    if not first_dependence(sample.head(SPARE_ROWS + len(design.columns)).total(gram)):
        return set()
    if not first_dependence(whole := sample.total(gram)):
        return set()
    if dependent_columns(whole, design.columns, ["Intercept", *own]):
        return set()  # collinear without the modifiers' help: a slip, which the fit refuses
    first = [column for column in design.columns if column in joined]
    spare = set(dependent_columns(whole, design.columns, first + own))
    return spare - joined if name == "covariates" else spare  # the blip's columns must stay in H


def require_outcome_by_visit(problem: Problem) -> None:
    """Refuse one final outcome that is copied to each of a subject's rows.

    It holds the effects of the later treatments too, which would be credited to the earlier ones.
    Rows that end at an event may be fitted, but give no effect on survival.
    """
    if not problem.is_fresh or not problem.summary.is_panel or problem.spec.is_control:
        return
    copies, varying, switching = problem.sample.total(_survey)
    # A rare event leaves most subjects at 0 throughout, so the commonest value tells nothing.
    telling = sum(copies.values()) - max(copies.values(), default=0)
    if switching and telling >= LEAST_COPIES and telling >= NEARLY_ALL * (telling + varying):
        raise InputError(
            f"The outcome '{problem.spec.outcome}' is the same on every row of a subject, so it is "
            f"one final outcome. This fit needs each visit's own, and would credit a treatment "
            "with the effects of the later ones.",
            "Use model: snmm with outcome_at: last, or model: msm, or keep one decision for each "
            "subject.",
        )
    if len(last_rows_with_events(problem.sample)) > 1:
        warn(
            "survival-data",
            f"Each subject's rows end when '{problem.spec.outcome}' is 1, so these are survival "
            "data. This is the effect within one visit, among those who reach it. For hazard "
            "ratios and risks over time, set model: msm, family: survival and effect_of: current.",
        )


def last_rows_with_events(sample: Sample) -> dict[int, int]:
    """If the outcome is 0 but for events on last rows, their number by length of follow-up."""
    by_size, others = sample.total(_events)
    return by_size if not others and sum(by_size.values()) >= LEAST_EVENTS else {}


def _events(block: Block) -> tuple[dict[int, int], int]:
    y = np.nan_to_num(block.outcome)
    sizes, counts = np.unique(block.sizes[y[block.starts[1:] - 1] == 1], return_counts=True)
    others = int(np.count_nonzero(y) - counts.sum())
    return dict(zip(sizes.tolist(), counts.tolist(), strict=True)), others


def _survey(block: Block) -> tuple[dict[float, int], int, int]:
    """Of the subjects with several outcomes: how many have each value throughout, how many have
    outcomes that vary, and how many have treatments that do.
    """
    first = block.starts[:-1]
    several = np.add.reduceat(np.isfinite(block.outcome), first, dtype=int) > 1
    low, high = np.fmin.reduceat(block.outcome, first), np.fmax.reduceat(block.outcome, first)
    values, counts = np.unique(low[several & (low == high)], return_counts=True)
    doses = np.add.reduceat(block.treatment, first)
    switching = int(((doses > 0) & (doses < block.sizes)).sum())
    copies = dict(zip(values.tolist(), counts.tolist(), strict=True))
    return copies, int((several & (low < high)).sum()), switching


def indistinct_columns(sample: Sample, name: str) -> set[str]:
    """Those that the design's others determine. With more columns than rows, the constant ones."""
    columns, gram = sample.designs[name].columns, sample.total(partial(design_gram, name))
    if sample.n_rows > len(columns):
        first = [c for key in ("keep", "modifiers") for c in sample.designs[key].columns]
        order = [column for column in dict.fromkeys([*first, *columns]) if column in columns]
        return set(dependent_columns(gram, columns, order))
    is_constant = np.diag(gram) - gram[0] ** 2 / gram[0, 0] <= 1e-10 * np.diag(gram)
    return {column for column, on in zip(columns[1:], is_constant[1:], strict=True) if on}
