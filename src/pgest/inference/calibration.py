"""Whether the predicted effects hold in subjects that the fit has not seen.

The subjects are put in five folds. Each fold but the first is predicted by the whole analysis of
the folds before it. So each fold's evidence is independent of the predictions that it judges, and
of the evidence before it; ordinary cross-validation lacks the second.
"""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from pgest import caveats
from pgest.arrays import Bools, Floats, Ints, Json
from pgest.caveats import collected, warn
from pgest.data import Block, Problem
from pgest.data.parts import among, gathered
from pgest.discovery.terms import with_terms
from pgest.engine.halves import choose_among
from pgest.engine.recipe import find_recipe, within_memory
from pgest.engine.record import FitRecord
from pgest.engine.targets import Comparison
from pgest.errors import EstimationError, InputError
from pgest.learning.evidence import RowEvidence
from pgest.learning.learn import learn, learner_of
from pgest.numerics.distributions import two_sided_p, two_sided_quantile
from pgest.runtime.progress import track
from pgest.terms.design import Design

FOLDS, QUARTERS = 5, 4
STREAM = 3  # of the seed's random numbers
FEW = 20  # effective subjects
BYTES_PER_ROW_AND_ARM = 130


@dataclass(frozen=True)
class HeldOut:
    """The N rows that are tested. `predicted` is (N, comparisons), and the rest are (N,)."""

    tested: Bools  # of all the sample's rows
    subject: Ints
    fold: Ints
    predicted: Floats
    weights: Floats
    tie_break: Floats
    level: float

    def estimate(self, moments: Floats, weights: Floats, noise: Floats | None = None) -> Json:
        """Σm/Σu, with Student's interval on the effective number of subjects.

        A row's expected part in the variance is its `noise`, or else its weight.
        """
        value = moments.sum() / (total := weights.sum()) if weights.any() else np.nan
        shares = np.bincount(self.subject, np.abs(weights) if noise is None else noise)
        subjects = shares.sum() ** 2 / (shares @ shares) if shares.any() else 0.0
        error = half = np.nan
        if noise is not None and not noise.any():  # the two policies are the same
            error = half = 0.0
        elif subjects > 2:
            squares = (np.bincount(self.subject, moments - value * weights) ** 2).sum()
            error = np.sqrt(squares * subjects / (subjects - 1)) / total
            half = error * two_sided_quantile(self.level, subjects - 1)
        bounds = {"lower": value - half, "upper": value + half}
        return {"estimate": value, "std_error": error, **bounds, "effective_subjects": subjects}

    def ranks(self, values: Floats, break_ties: bool) -> Floats:
        """(N,): the share of the weight in the row's fold that has lower `values`."""
        ranks, weights = np.zeros(len(values)), self.weights
        for own in (np.flatnonzero(self.fold == fold) for fold in np.unique(self.fold)):
            _, position = np.unique(values[own], return_inverse=True)
            if break_ties:
                position[np.lexsort((self.tie_break[own], position))] = np.arange(len(own))
            shares = np.bincount(position, weights[own]) / (weights[own].sum() or 1)
            ranks[own] = (np.cumsum(shares) - shares / 2)[position]
        return ranks

    def slope(self, values: Floats, u: Floats, m: Floats) -> Json:
        """Of the effect on the `values` (N,), with an intercept for each fold."""
        totals = np.maximum(np.bincount(self.fold, u), 1e-300)
        centred = values - (np.bincount(self.fold, u * values) / totals)[self.fold]
        centred[np.abs(centred) <= 1e-9 * np.abs(values).max()] = 0
        net = m - u * (np.bincount(self.fold, m) / totals)[self.fold]
        return self.estimate(centred * net, u * centred**2)


def require_ranking(fit: FitRecord) -> None:
    if "split" not in find_recipe(fit.spec).methods:
        raise InputError(
            f"calibrate does not apply to model: {fit.model}, which selects no modifiers.",
            "Use it after a model that does, such as the default.",
        )
    if fit.spec.needs.later_outcomes or fit.spec.needs.dose:
        raise InputError(
            "calibrate compares arms on the same row's outcome, so it cannot judge a dose, lags or "
            "a final outcome.",
            "Use `pgest infer --method split` to confirm the modifiers in other subjects.",
        )
    if not fit.data.designs["modifiers"]["terms"]:
        raise InputError("The fit has no modifiers, so it ranks nobody.", "Give some modifiers.")


def calibrate(problem: Problem, fit: FitRecord, seed: int, level: float) -> Json:
    """The content of calibration.json. Its `rows` are those of calibration.csv."""
    sample = problem.sample
    if sample.budget.binds:
        needed = sample.budget.held + BYTES_PER_ROW_AND_ARM * len(sample.arms) * sample.n_rows
        sample.budget.require(needed, f"calibrate ranks {sample.n_rows:,} rows", "")
    with collected() as warnings:
        evidence = _evidence(problem, fit)
        held, stages = _held_out(problem, fit, evidence.weights, seed, level)
        rows: list[Json] = []
        tests: list[Json] = []
        sign = 1 if fit.spec.goal == "maximize" else -1
        for comparison, contrast, predicted in zip(
            fit.comparisons, _contrasts(fit), held.predicted.T, strict=True
        ):
            name = f"{comparison.arm} vs {comparison.against}"
            u, m = (values[held.tested] for values in evidence.moments(contrast))
            rows += [{"comparison": name} | row for row in _quarters(held, predicted, sign, u, m)]
            tests.append({"comparison": name} | _tests(held, predicted, u, m))
        if min(row["effective_subjects"] for row in rows) < FEW:
            warn(
                "calibration-few",
                f"In effect fewer than {FEW} subjects inform a quarter, so its interval is rough.",
            )
        gains = [] if fit.weighted_contrast else _gains(held, evidence, fit, sign)
    return {
        "outcome": fit.data.outcome,
        "scale": f"log {fit.spec.ratio}" if fit.spec.ratio else "difference",
        "goal": fit.spec.goal,
        "level": level,
        "seed": seed,
        "n_tested": len(np.unique(held.subject)),
        "stages": stages,
        "rows": rows,
        "p_value": min(1.0, len(tests) * min(test["p_value"] for test in tests)),
        "tests": tests,
        "gains": gains,
    } | caveats.to_json(warnings)


def _evidence(problem: Problem, fit: FitRecord) -> RowEvidence:
    """From the whole sample's model of treatment, and a cross-fitted model of the outcome."""
    recipe, read = find_recipe(problem.spec), within_memory(problem.unadapted())
    read = with_terms(read, problem.designs.get("searched", read.designs["keep"].subset(())))
    with collected():  # the fit has warned of these
        chances = recipe.chances(within_memory(problem))
        learned = learn(read, recipe.learning_tasks(read)[-1], learner_of(read, "outcome"))
    if learned is None:
        raise EstimationError("There are too few subjects or events to hold any out.", "")
    everyone = np.ones(problem.sample.n_subjects, dtype=bool)
    return RowEvidence.gather(problem.sample, chances, learned, everyone)


def _held_out(
    problem: Problem, fit: FitRecord, weights: Floats, seed: int, level: float
) -> tuple[HeldOut, list[Json]]:
    sample, stages = problem.sample, []
    order = np.random.default_rng([seed, STREAM, sample.n_subjects]).permutation(sample.n_subjects)
    folds = order % FOLDS
    subject = np.repeat(np.arange(len(order)), gathered(sample, lambda block: (block.sizes,))[0])
    predicted = np.full((sample.n_rows, len(fit.comparisons)), np.nan)
    failure = None
    for fold in track(range(1, FOLDS), FOLDS - 1, "Calibration"):
        try:
            fitted = choose_among(problem, fit.spec, folds < fold)
        except EstimationError as error:
            failure = error
            said = f"Fold {fold + 1} is not tested, since the folds before it could not be fitted."
            warn("calibration-fold", f"{said} {error.cause}")
            continue
        design, effects = fitted.solution.problem.designs["modifiers"], fitted.estimate.effects
        compare = fitted.estimate.comparisons or fit.comparisons
        of_block = partial(_effects, design, list(compare), effects)
        predicted[folds[subject] == fold] = gathered(among(sample, folds == fold), of_block)[0]
        counts = {"n_fitted": (folds < fold).sum(), "n_tested": (folds == fold).sum()}
        stages.append(counts | {"selected": fitted.estimate.selected})
    if failure and not stages:
        raise EstimationError(
            f"No part of the subjects can be fitted. {failure.cause}", failure.remedy
        )
    tested = (weights > 0) & ~np.isnan(predicted[:, 0])
    own = subject[tested]
    return HeldOut(
        tested, own, folds[own], predicted[tested], weights[tested], 1.0 * order[own], level
    ), stages


def _effects(
    design: Design, compared: list[Comparison], psi: Floats, block: Block
) -> tuple[Floats]:
    """(N, comparisons). The sum is by row, so that rows with the same modifiers tie exactly."""
    rows, unit = design.encode(block.panel.variables, len(block.steps)), np.eye(len(design.columns))
    slopes = [one.weights(unit, len(psi)) @ psi for one in compared]
    return (np.column_stack([(rows * own).sum(axis=1) for own in slopes]),)


def _contrasts(fit: FitRecord) -> list[Floats]:
    """Each comparison as weights (H,) on the arms."""
    arms = fit.data.treatment.arms
    if weights := fit.contrast_weights:
        return [np.array([weights.get(arm, 0.0) for arm in arms])]
    unit = dict(zip(arms, np.eye(len(arms)), strict=True))
    return [unit[one.arm] - unit[one.against] for one in fit.comparisons]


def _quarters(held: HeldOut, predicted: Floats, sign: int, u: Floats, m: Floats) -> list[Json]:
    """From the least predicted benefit to the most. Each has a quarter of its fold's weight."""
    ranks, rows = held.ranks(sign * predicted, break_ties=True), []
    for quarter, (low, high) in enumerate(pairwise(np.linspace(0, 1, QUARTERS + 1)), 1):
        own = (low <= ranks) & (ranks < high)
        expected = (u * own) @ predicted / (u @ own) if u @ own else np.nan
        about = {"quarter": quarter, "n_rows": own.sum(), "predicted": expected}
        rows.append(about | held.estimate(m * own, u * own))
    return rows


def _tests(held: HeldOut, predicted: Floats, u: Floats, m: Floats) -> Json:
    """A one-sided test that the effect rises with the prediction's rank, and its slope."""
    ranking = held.slope(held.ranks(predicted, break_ties=False), u, m)
    z, p_value = ranking["estimate"] / (ranking["std_error"] or np.nan), 1.0
    if np.isfinite(z):
        tail = two_sided_p(np.array([z]), ranking["effective_subjects"] - 1)[0] / 2
        p_value = tail if z > 0 else 1 - tail
    return {"statistic": z, "p_value": p_value, "slope": held.slope(predicted, u, m)}


def _gains(held: HeldOut, evidence: RowEvidence, fit: FitRecord, sign: int) -> list[Json]:
    """How much better the outcome is with each row's predicted best arm than with one for all."""
    names = [fit.comparisons[0].against, *(one.arm for one in fit.comparisons)]
    arms = [fit.data.treatment.arms.index(name) for name in names]
    outcomes, weights = evidence.outcomes()[held.tested][:, arms], evidence.weights[held.tested]
    best = np.pad(sign * held.predicted, ((0, 0), (1, 0))).argmax(axis=1)
    gains = sign * (outcomes[np.arange(len(best)), best, None] - outcomes)
    inverse, found = evidence.inverse_chances()[held.tested][:, arms], []
    for j, name in enumerate(names):
        noise = (weights * (inverse[np.arange(len(best)), best] - inverse[:, j])) ** 2
        share = {"over": name, "share_given": weights @ (best == j) / weights.sum()}
        found.append(share | held.estimate(weights * gains[:, j], weights, noise))
        if 0 < (subjects := found[-1]["effective_subjects"]) < FEW:
            warn(
                "calibration-few",
                f"The gain against giving all {name} rests in effect on {subjects:.0f} subjects, "
                "so it is unreliable. The rule departs from that in few, or some had a very "
                "unlikely treatment.",
            )
    return found
