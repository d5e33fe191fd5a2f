"""Fitting the model of any treatment, and checking that of several arms or of a dose."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pgest.arrays import Floats, Json
from pgest.caveats import warn
from pgest.data import Block, Problem, Sample
from pgest.errors import EstimationError, some
from pgest.nuisance.fit import fit_nuisance, with_censoring
from pgest.nuisance.known import count_improper, known_chances, known_probabilities, require_proper
from pgest.nuisance.logistic import design_gram, slope_ridge
from pgest.nuisance.many_arms import indicators
from pgest.nuisance.treatments import (
    Amounts,
    Dose,
    Regressors,
    SeveralArms,
    TreatmentModel,
    TwoArms,
    history_matrix,
    history_names,
)
from pgest.nuisance.two_arms import PROPENSITY_REMEDY, Nuisance, treated_when_available
from pgest.numerics import glm
from pgest.numerics.distributions import two_sided_p
from pgest.numerics.identify import fit_glm, require_independent
from pgest.numerics.linalg import independent_columns, weighted_gram
from pgest.subjects import subject_sums

AddedColumns = Callable[[Block], Floats]  # (N, c)

WHERE = "the propensity model"
LEAST_UNANIMOUS = 20  # rows at a step, for their agreement to be no chance
DETERMINED, LITTLE_LEFT = 1e-6, 0.05  # of the dose's variance
SLIGHT_RIDGE = 0.01
UNEVEN_VARIANCE = 0.05  # a row's, over the mean
OVERLAP_REMEDY = "Set estimand: overlap, or keep the rows that could have had every arm."
SIZE, CHUNKS = 0.002, 2
DOSE_REMEDY = (
    "Remove any term that is computed from the dose, or study doses that vary more freely."
)


@dataclass(frozen=True)
class TreatmentModels:
    """`nuisance` has the model of dropout, and of two arms the propensity too."""

    amounts: Amounts
    treatment: TreatmentModel
    nuisance: Nuisance

    @classmethod
    def fit(cls, problem: Problem, amounts: Amounts) -> "TreatmentModels":
        if not amounts.degree and not problem.spec.needs.many_arms:
            return cls(amounts, TwoArms(nuisance := fit_nuisance(problem)), nuisance)
        regressors = regressors_of(problem, amounts)
        fit = _fit_dose if amounts.degree else _fit_arms
        return cls(amounts, fit(problem, regressors), with_censoring(problem, Nuisance(0.5, None)))

    @classmethod
    def from_json(cls, problem: Problem, amounts: Amounts, stored: Json) -> "TreatmentModels":
        nuisance, own = Nuisance.from_json(problem.spec, stored), stored["treatment"]
        if not own:
            return cls(amounts, TwoArms(nuisance), nuisance)
        fields = own | {key: np.array(own[key]) for key in ("beta", "gamma") if key in own}
        fields["regressors"] = Regressors.from_json(amounts, own["regressors"])
        model = Dose(**fields) if amounts.degree else SeveralArms(**fields)
        return cls(amounts, model, replace(nuisance, propensity=0.5))

    def to_json(self) -> Json:
        return self.nuisance.to_json() | {"treatment": self.treatment.to_json()}

    def coefficients(self, sample: Sample) -> dict[str, dict[str, float]]:
        return self.treatment.coefficients(sample) | self.nuisance.coefficients(sample)


def regressors_of(problem: Problem, amounts: Amounts) -> Regressors:
    """With every column still free."""
    cells = problem.sample.total(partial(_by_step, amounts))
    closed = [
        step
        for step, (count, ends) in sorted(cells.items())
        if count >= LEAST_UNANIMOUS and not np.ptp(ends) and problem.summary.is_panel
    ]
    if len(closed) == len(cells):
        raise EstimationError(
            "At every visit, everyone has the same treatment, so its effect is that of time.",
            "Check id, time and the treatment.",
        )
    has_history = problem.spec.models_history() and problem.summary.is_panel
    return Regressors(amounts, (min(cells), max(cells)) if has_history else None, closed)


def _by_step(amounts: Amounts, block: Block) -> dict[int, tuple[int, list[float]]]:
    """The rows with a decision at each step, and their least and greatest treatment."""
    used = treated_when_available(block)[1] > 0
    values = (block.panel.roles["dose"] if amounts.degree else block.treatment)[used]
    order = np.lexsort((values, block.steps[used]))
    steps, first, counts = np.unique(
        block.steps[used][order], return_index=True, return_counts=True
    )
    ends = np.column_stack([values[order][first], values[order][first + counts - 1]]).tolist()
    return dict(zip(steps.tolist(), zip(counts.tolist(), ends, strict=True), strict=True))


def _with_free_columns(problem: Problem, given: Regressors) -> tuple[Regressors, list[str], float]:
    """Without those that the modelled rows do not tell apart; their names; and the ridge."""
    sample, spec, names = problem.sample, problem.spec, list(problem.designs["propensity"].columns)
    ridge = spec.propensity.ridge if spec.propensity.penalty == "ridge" else 0.0
    gram = sample.total(lambda block: weighted_gram(given.matrix(block), given.weights(block)))
    free = independent_columns(gram + np.diag(slope_ridge(ridge, len(gram))))
    if not free[: len(names)].all():
        whole = sample.total(partial(design_gram, "propensity"))
        require_independent(whole, names, WHERE, PROPENSITY_REMEDY)
    names += history_names(given.amounts, sample.arms) if given.span else []
    return replace(given, free=free), [n for n, on in zip(names, free, strict=True) if on], ridge


def _fit_arms(problem: Problem, regressors: Regressors) -> SeveralArms:
    sample, others = problem.sample, len(problem.sample.arms) - 1
    if known := known_probabilities(problem):
        require_proper(sample.total(partial(_improper, known)))
        return SeveralArms(regressors, known, np.zeros(0))
    regressors, names, ridge = _with_free_columns(problem, regressors)

    def evaluate(beta: Floats) -> glm.Curvature:
        return sample.total(partial(_arms_curvature, regressors, beta))

    def fit(ridge: float) -> SeveralArms:
        shrink = np.tile(slope_ridge(ridge, len(names)), others)
        beta = fit_glm(evaluate, names * others, WHERE, OVERLAP_REMEDY, shrink)
        return SeveralArms(regressors, [], beta, ridge / sample.n_subjects)

    try:
        return fit(ridge)
    except EstimationError as error:
        if problem.spec.estimand == "population":
            raise
        warn(
            "nuisance-ridge",
            f"{error.cause} A slight ridge keeps it finite. Each arm is compared only among the "
            "rows that could have had it.",
        )
    return fit(SLIGHT_RIDGE)


def _improper(known: list[object], block: Block) -> int:
    return count_improper(known_chances(known, block)[treated_when_available(block)[1] > 0])


def _arms_curvature(regressors: Regressors, beta: Floats, block: Block) -> glm.Curvature:
    weights = regressors.weights(block)
    x, t = regressors.matrix(block), indicators(block, regressors.amounts.n_arms)
    return glm.multinomial_curvature(x[weights > 0], t[weights > 0], weights[weights > 0], beta)


def _fit_dose(problem: Problem, regressors: Regressors) -> Dose:
    sample, name = problem.sample, problem.spec.treatment.column
    regressors, names, ridge = _with_free_columns(problem, regressors)
    shrink = slope_ridge(ridge, len(names))

    def evaluate(mean: Floats | None, beta: Floats) -> glm.Curvature:
        return sample.total(partial(_dose_curvature, regressors, mean, beta))

    beta = fit_glm(partial(evaluate, None), names, WHERE, PROPENSITY_REMEDY, shrink, quadratic=True)
    model = Dose(regressors, beta, np.zeros(0), ridge / sample.n_subjects)
    if (left := unexplained(sample, model)) < DETERMINED:
        raise EstimationError(
            f"The history determines the dose '{name}', so nothing is left to compare.", DOSE_REMEDY
        )
    if left < LITTLE_LEFT:
        warn(
            "dose-varies-little",
            f"The history explains all but {left:.1%} of the variance of the dose '{name}'. Its "
            "effect rests on that remainder, where a small fault in either model makes a large "
            f"bias. {DOSE_REMEDY}",
        )
    _warn_of_fixed_groups(problem, regressors)
    if regressors.amounts.degree == 1 and problem.spec.estimand == "overlap":
        return replace(model, variance=left)
    where = "the model of the dose's variance"
    gamma = fit_glm(partial(evaluate, beta), names, where, PROPENSITY_REMEDY, shrink)
    model = replace(model, gamma=gamma)
    if problem.spec.estimand == "population" and (
        rows := sample.total(partial(_fixed_rows, model, left))
    ):
        warn(
            "poor-overlap",
            f"The dose hardly varies in {rows:,} rows, given their history, so they get very large "
            "weights and the estimate is unreliable. Leave them out, or set estimand: overlap.",
        )
    return model


def _warn_of_fixed_groups(problem: Problem, regressors: Regressors) -> None:
    """A linear model cannot give one group a fixed dose, so it would find surprises there."""
    rows, total, squares = problem.sample.total(partial(_dose_by_side, regressors))
    is_fixed = (rows >= LEAST_UNANIMOUS) & (
        rows * squares - total**2 <= 1e-12 * rows * (rows + squares)
    )
    if names := np.array(problem.designs["propensity"].columns)[is_fixed.any(axis=0)].tolist():
        warn(
            "poor-overlap",
            f"The dose never varies on one side of {some(names)}. Those rows say nothing of its "
            "effect, and make its model wrong. Leave them out, or mark them by availability.",
        )


def _dose_by_side(regressors: Regressors, block: Block) -> Floats:
    """(3, 2, q): Σ 1, Σ d and Σ d², over the rows above each column's mean and over the others."""
    above, used = block.matrix("propensity") > 0, regressors.weights(block) > 0
    powers = used * regressors.amounts(block)[:, 0] ** np.arange(3)[:, None]
    return np.stack([powers @ above, powers @ ~above], axis=1)


def _fixed_rows(model: Dose, usual: float, block: Block) -> int:
    variance = np.exp(model.regressors.matrix(block) @ model.gamma)
    return int(((variance < UNEVEN_VARIANCE * usual) & (model.regressors.weights(block) > 0)).sum())


def _dose_curvature(
    regressors: Regressors, mean: Floats | None, beta: Floats, block: Block
) -> glm.Curvature:
    """Of the dose, or given the coefficients of its `mean`, of its squared error."""
    x, weights = regressors.matrix(block), regressors.weights(block)
    y = block.panel.roles["dose"] / regressors.amounts.scale
    if mean is None:
        return glm.curvature(glm.FAMILIES["gaussian"], x, y, weights, beta)
    return glm.curvature(glm.FAMILIES["poisson"], x, (y - x @ mean) ** 2, weights, beta)


def unexplained(sample: Sample, model: Dose) -> float:
    """The share of the dose's variance that its model leaves."""
    plain = replace(model, gamma=np.zeros(0))
    squares, weight = sample.total(partial(_squared_errors, plain))
    return float(squares / weight)


def _squared_errors(model: Dose, block: Block) -> tuple[float, float]:
    rows = model.rows(block, population=False)
    return float(rows.weights @ rows.surprise[:, 0] ** 2), float(rows.weights.sum())


def warn_of_missed_history(problem: Problem, model: SeveralArms | Dose) -> None:
    """Score tests, by subject, of each column of the history for each amount."""
    regressors, sample = model.regressors, problem.sample.thinned(CHUNKS)
    if regressors.span or model.ridge or not problem.summary.is_panel or regressors.free is None:
        return
    steps = sample.total(lambda block: [block.steps.min(), block.steps.max()])
    history = partial(history_matrix, regressors.amounts, (min(steps), max(steps)))
    if (p_values := added_column_p_values(sample, model, history)).min() < SIZE:
        names = history_names(regressors.amounts, sample.arms)
        missed = [name for name, p in zip(names, p_values, strict=True) if p < SIZE]
        warn(
            "nuisance-misses-term",
            f"The propensity model misses {some(missed)} (p = {p_values.min():.2g}). That can bias "
            "the estimate. With propensity.history: true, pgest adds the last treatment and visit.",
        )


def added_column_p_values(sample: Sample, model: TreatmentModel, columns: AddedColumns) -> Floats:
    """(c,): score tests, by subject, of each of the `columns` in a fitted model of treatment.

    They are adjusted by Bonferroni, over the columns and the amounts.
    """
    gram, (q, *_) = sample.total(partial(_joined_gram, model, columns))
    net = np.vstack([-np.linalg.solve(gram[:q, :q], gram[:q, q:]), np.eye(len(gram) - q)])
    is_new = np.diag(net.T @ gram @ net) > 1e-7 * np.diag(gram)[q:]
    total, squares = sample.total(partial(_added_scores, model, columns, len(sample.arms) - 1, net))
    z = np.abs(total / np.sqrt(np.where(is_new, squares, np.inf))).max(axis=0)
    return np.asarray(two_sided_p(z) * total.size)


def _joined_gram(
    model: TreatmentModel, columns: AddedColumns, block: Block
) -> tuple[Floats, list[int]]:
    """Of the model's own q columns and the added ones; and q."""
    rows = model.rows(block, population=False)
    assert rows.x is not None
    return weighted_gram(np.hstack([rows.x, columns(block)]), rows.weights), [rows.x.shape[1]]


def _added_scores(
    model: TreatmentModel, columns: AddedColumns, count: int, net: Floats, block: Block
) -> tuple[Floats, Floats]:
    rows = model.rows(block, population=False)
    assert rows.x is not None
    r = rows.surprise[:, :count] * rows.weights[:, None]
    added = np.hstack([rows.x, columns(block)]) @ net
    scores = subject_sums(r[:, :, None] * added[:, None], block.starts)
    return scores.sum(axis=0), (scores**2).sum(axis=0)
