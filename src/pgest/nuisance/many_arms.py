"""For a point treatment with any number of arms: their probabilities, and the outcome's models."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pgest.arrays import Floats, Json
from pgest.caveats import warn
from pgest.data import Block, Problem, Sample
from pgest.errors import EstimationError
from pgest.nuisance.glms import likelihood_of
from pgest.nuisance.known import known_chances
from pgest.nuisance.logistic import slope_ridge
from pgest.nuisance.two_arms import PROPENSITY_REMEDY
from pgest.numerics import glm
from pgest.numerics.identify import fit_glm
from pgest.numerics.linalg import independent_columns, weighted_gram

OUTCOME_RIDGE = 1.0
SUBJECTS_PER_COLUMN = 2  # with fewer, an unpenalized fit takes up most of the outcome


def indicators(block: Block, n_arms: int) -> Floats:
    """t (N, H)."""
    return 1.0 * (block.treatment[:, None] == np.arange(n_arms))


def shares(block: Block, trials: int) -> tuple[Floats, Floats]:
    """The outcome as a share of its trials, and the sampling weights times those, (N,) each."""
    m = block.panel.roles.get("trials", trials)
    return block.outcome / m, block.weights * m


@dataclass(frozen=True)
class Baseline:
    """Least squares of y on a level for each arm, and on slopes that the arms share.

    Whatever predicts y is multiplied by t/e in a weighted response, where it looks like an effect.
    Measuring y from this fit takes that out, and takes out no effect modification.
    """

    columns: list[int]  # (q,), of the covariates
    gamma: Floats  # (H + q,), the levels and then the slopes

    @classmethod
    def fit(cls, problem: Problem) -> "Baseline":
        """γ = (D′WD)⁻¹D′Wy, for D the arms' indicators and the covariates that add to them."""
        n_arms = len(problem.sample.arms)
        gram, cross = problem.sample.total(partial(_baseline_products, n_arms))
        if problem.sample.n_rows < SUBJECTS_PER_COLUMN * len(gram):
            warn(
                "predictors-selectable",
                "There are too few subjects to adjust the outcome for the covariates, so it is "
                "measured from its arm's mean. A term that only predicts the outcome may then be "
                "selected. Use fewer covariates and modifiers.",
            )
            gram, cross = gram[:n_arms, :n_arms], cross[:n_arms]
        kept = independent_columns(gram)
        gamma = np.linalg.solve(gram[kept][:, kept], cross[kept])
        return cls((1 + np.flatnonzero(kept[n_arms:])).tolist(), gamma)

    def predictors(self, block: Block) -> Floats:
        """(N, q)."""
        return block.matrix("covariates")[:, self.columns]

    def predict(self, block: Block) -> Floats:
        """(N, H): the fitted outcome under each arm."""
        levels, slopes = np.split(self.gamma, [len(self.gamma) - len(self.columns)])
        return levels + (self.predictors(block) @ slopes)[:, None]


@dataclass(frozen=True)
class ArmModels:
    """The nuisance models of H arms. A ridge is each subject's share of a penalty."""

    known: list[Any]  # each arm's known probability, or its column's key; empty if they are fitted
    alpha: Floats  # ((H − 1)·q,), a multinomial logit
    ridge: float
    gamma: Floats  # (H, r), each arm's GLM of the outcome, or no rows
    gamma_ridge: list[float]
    baseline: Baseline | None = None

    @classmethod
    def fit(cls, problem: Problem, known: list[Any], outcomes: bool) -> "ArmModels":
        """With `outcomes`, each arm's outcome model is fitted too."""
        n, given = problem.sample.n_subjects, problem.spec.propensity
        ridge = given.ridge if given.penalty == "ridge" else 0.0
        alpha = np.zeros(0) if known else _fit_multinomial(problem, ridge)
        modelled = range(len(problem.sample.arms)) if outcomes else ()
        fits = [_fit_outcome(problem, arm) for arm in modelled]
        gamma = np.array([own for own, _ in fits])
        return cls(known, alpha, ridge / n, gamma, [own / n for _, own in fits])

    @classmethod
    def from_json(cls, stored: Json) -> "ArmModels":
        arrays: Json = {key: np.array(stored[key]) for key in ("alpha", "gamma")}
        if baseline := stored.get("baseline"):
            arrays["baseline"] = Baseline(baseline["columns"], np.array(baseline["gamma"]))
        return cls(**stored | arrays)

    def to_json(self) -> Json:
        return vars(self)

    def probabilities(self, block: Block) -> Floats:
        """e (N, H)."""
        if not self.known:
            return glm.softmax(block.matrix("propensity"), self.alpha)
        return known_chances(self.known, block)

    def coefficients(self, sample: Sample) -> dict[str, dict[str, float]]:
        """Log odds against the first arm, and the outcome models, in the data's units."""
        designs, arms, parts = sample.designs, sample.arms, {}
        if not self.known:
            for arm, alpha in zip(arms[1:], np.split(self.alpha, len(arms) - 1), strict=True):
                name = "propensity" if len(arms) == 2 else f"propensity[{arm}]"
                parts[name] = designs["propensity"].raw_coefficients(alpha)
        for arm, gamma in zip(arms, self.gamma, strict=False):
            parts[f"outcome[{arm}]"] = designs["covariates"].raw_coefficients(gamma)
        return parts


def _baseline_products(n_arms: int, block: Block) -> tuple[Floats, Floats]:
    design = np.hstack([indicators(block, n_arms), block.matrix("covariates")[:, 1:]])
    return weighted_gram(design, block.weights), block.weights * block.outcome @ design


def _multinomial_curvature(n_arms: int, alpha: Floats, block: Block) -> glm.Curvature:
    t = indicators(block, n_arms)
    return glm.multinomial_curvature(block.matrix("propensity"), t, block.weights, alpha)


def _fit_multinomial(problem: Problem, ridge: float) -> Floats:
    names, others = problem.designs["propensity"].columns, len(problem.sample.arms) - 1

    def evaluate(alpha: Floats) -> glm.Curvature:
        return problem.sample.total(partial(_multinomial_curvature, others + 1, alpha))

    shrink = np.tile(slope_ridge(ridge, len(names)), others)
    return fit_glm(evaluate, names * others, "the propensity model", PROPENSITY_REMEDY, shrink)


def _rows_of_arm(family: str, trials: int, arm: int, block: Block) -> glm.GlmRows:
    own = block.treatment == arm
    y, weights = shares(block, trials)
    return glm.GlmRows(glm.FAMILIES[family], block.matrix("covariates")[own], y[own], weights[own])


def _fit_outcome(problem: Problem, arm: int) -> tuple[Floats, float]:
    """γ (r,) and its ridge. It is a working model, so one that a small arm defeats is shrunk."""
    spec, names = problem.spec, problem.designs["covariates"].columns
    rows = problem.sample.rows(partial(_rows_of_arm, spec.family, spec.needs.trials, arm))
    evaluate = likelihood_of(rows)
    what = f"the outcome model of arm '{problem.sample.arms[arm]}'"
    fit = partial(fit_glm, evaluate, names, what, "", quadratic=spec.family == "gaussian")
    try:
        return fit(), 0.0
    except EstimationError as error:
        warn("nuisance-ridge", f"{error.cause} That model was fitted with a light ridge penalty.")
    return fit(slope_ridge(OUTCOME_RIDGE, len(names))), OUTCOME_RIDGE
