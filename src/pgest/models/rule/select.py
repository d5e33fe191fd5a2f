"""From the initial estimate to the selected rule."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pgest.arrays import Bools, Floats
from pgest.caveats import collected
from pgest.engine.blip import BlipSolution
from pgest.engine.selection import Choice, Path, Selection, failed_fold, make_grid, split
from pgest.errors import EstimationError
from pgest.models.rule.equation import Weigh, weights_at
from pgest.models.rule.passes import RuleData
from pgest.models.rule.setup import Setup, rule_nuisance
from pgest.models.rule.solve import ROUNDS
from pgest.numerics.glm import Curvature
from pgest.numerics.penalized_glm import Maximum, PenalizedLikelihood
from pgest.numerics.penalties import PENALTIES

RESCALINGS = 5


@dataclass(frozen=True)
class RuleSolution(BlipSolution):
    setup: Setup
    dispersion: float


@dataclass(frozen=True)
class GlmSolver:
    """`likelihood` is in the setup's coordinates γ, per unit of weight at the initial estimate."""

    setup: Setup
    likelihood: PenalizedLikelihood

    @classmethod
    def of(cls, setup: Setup) -> "GlmSolver":
        spec, layout, coordinates = setup.problem.spec, setup.layout, setup.coordinates
        free_design = setup.problem.designs["covariates"]
        groups = coordinates.groups
        # In raw units the penalty is on b/s, for a column's standardized coefficient b.
        scale = np.concatenate([free_design.scale[layout.blip], free_design.scale])
        scale = np.ones_like(scale) if spec.standardize else groups.size(scale)
        factors = setup.penalized / scale
        if spec.penalty == "adaptive-lasso":
            size = groups.size(coordinates.to_gamma @ setup.initial) / scale
            own = layout.k + layout.blip
            size[own] = np.maximum(size[own], size[: layout.k])  # the modified adaptive weights
            size = groups.size(size)  # one for a whole term, though the blip may lack a level
            factors *= np.maximum(size, 1e-12 * setup.unit) ** -spec.adaptive_exponent
        likelihood = PenalizedLikelihood(
            _weighted_at(setup, setup.initial),
            PENALTIES[spec.penalty],
            groups,
            factors,
            setup.unit,
            quadratic=spec.family == "gaussian",
        )
        return cls(setup, likelihood)

    def null(self) -> Maximum:
        """The fit without any penalized term."""
        setup, free = self.setup, ~self.setup.penalized
        theta = setup.solver.glm(weights_at(setup.initial), np.zeros(len(free)), free)
        return self.likelihood.at(np.where(free, setup.coordinates.to_gamma @ theta, 0))

    def path(self, lambdas: Floats | None = None) -> Path:
        """On wide data the automatic grid ends with the first model that is too large to choose."""
        setup, here = self.setup, self.null()
        most_terms = np.inf
        if lambdas is None:
            lambdas = make_grid(setup.problem.spec, partial(self.likelihood.largest_lambda, here))
            if not isinstance(setup.problem.spec.lambda_, tuple):
                most_terms = setup.most_terms
        gamma = np.full((len(lambdas), len(here.beta)), np.nan)
        for j, found in enumerate(self.likelihood.path(lambdas, here)):
            if found is not None:
                here = found
                with np.errstate(all="ignore"):
                    gamma[j] = self._finish(lambdas[j], found)
            if np.count_nonzero(here.beta) > most_terms:
                break
        lambdas = lambdas[: j + 1]
        theta = gamma[: j + 1] @ setup.coordinates.to_theta.T + 0.0
        return Path(lambdas, theta, (theta != 0) | ~setup.penalized | (lambdas == 0)[:, None])

    def _finish(self, lam: float, solution: Maximum) -> Floats | float:
        """Free the main term of any modifier that lacks it, and weight again if asked to."""
        likelihood, setup = self.likelihood, self.setup
        k, own = setup.layout.k, setup.layout.k + setup.layout.blip
        moving = setup.problem.spec.iterate and setup.problem.spec.family != "gaussian"
        share, last = 1.0, np.inf
        for _ in range(ROUNDS):
            gamma = solution.beta
            orphans = own[(gamma[:k] != 0) & (gamma[own] == 0) & (likelihood.factors[own] > 0)]
            if len(orphans):
                freed = np.isin(np.arange(len(gamma)), orphans)
                likelihood = replace(likelihood, factors=likelihood.factors * ~freed)
            elif not moving:
                return gamma
            if moving:
                evaluate = _weighted_at(setup, setup.coordinates.to_theta @ gamma)
                likelihood = replace(likelihood, evaluate=evaluate)
                solution = likelihood.at(gamma)
            if (found := likelihood.solve(lam, solution)) is None:
                break
            size = np.abs(found.beta - gamma).max()
            if moving and not len(orphans) and size < 1e-7:
                return found.beta
            share, last = max(share / 2, 0.1) if size > last else 1.0, size
            damped = found._replace(beta=gamma + share * (found.beta - gamma))
            solution = damped if moving else found
        return np.nan


def _weighted_at(setup: Setup, theta: Floats) -> Callable[[Floats], Curvature]:
    """The log-likelihood in γ, under the weights at θ."""
    likelihood = setup.data.likelihood(weights_at(theta, 1 / setup.total_weight))
    return partial(setup.coordinates.curvature, likelihood)


def select(setup: Setup) -> RuleSolution:
    """The path, and the choice by the information criterion or by cross-validation."""
    problem, spec, census = setup.problem, setup.problem.spec, setup.data.census
    if spec.penalty == "none" or not (setup.layout.penalized.any() or setup.starts_from_ridge):
        path = Path(np.zeros(1), setup.initial[None], np.ones((1, len(setup.initial)), dtype=bool))
    else:
        path = GlmSolver.of(setup).path()
    most_terms = max(setup.most_terms, float(np.nanmin(path.df, initial=np.inf)))
    eligible = path.usable() & (path.df <= most_terms)
    dric, dispersion, may_improve = _information_criterion(setup, path, eligible)
    if spec.criterion == "cv" and len(path.lambdas) > 1:
        choice = Choice.cross_validated(_cross_validation(setup, path.lambdas), eligible)
    else:
        choice = Choice.lowest("dric", dric, eligible)
    if choice.best == 0 or choice.criterion == "cv" or may_improve[choice.best]:
        path.warn_at_end(spec, choice.best, setup.layout.penalized)
    theta, active = path.theta[choice.best], path.active[choice.best]
    system = setup.layout.system(problem, setup.equations, theta, active, spec.family == "gaussian")
    selection = Selection(path, choice, {"dric": dric})
    mean_row = census.modifiers / census.weight
    nuisance = setup.equations.nuisance
    return RuleSolution(problem, nuisance, system, selection, mean_row, setup, dispersion)


def _information_criterion(
    setup: Setup, path: Path, eligible: Bools
) -> tuple[Floats, float, Bools]:
    """(D/φ + log(log n)·log(p)·s)/N for each λ, and φ. The weights in the deviance D sum to N.

    Also, for each λ, whether the fit with every term leaves room for one more term to pay its way.
    """
    data, sample, given = setup.data, setup.problem.sample, setup.problem.spec.dispersion
    weigh = weights_at(setup.initial, sample.n_rows / setup.total_weight)
    deviances = data.deviance(weigh, np.vstack([path.theta, setup.initial]))
    deviance, p = deviances[:-1], path.active.shape[1]
    per_term = np.log(np.log(max(sample.n_subjects, 3))) * np.log(p)
    charge = per_term * path.active.sum(axis=1)
    if isinstance(given, float):
        dispersion: float = given
    elif not setup.wide:
        dispersion = _dispersion(data, weigh, setup.initial, np.ones(p, dtype=bool))
    else:  # the fit with every term has no residuals to speak of, so work down from the smallest
        index = int(eligible.argmax())
        for _ in range(RESCALINGS):
            dispersion = _dispersion(data, weigh, path.theta[index], path.active[index])
            index = Choice.lowest("dric", deviance / dispersion + charge, eligible).best
    room = (deviance - deviances[-1]) / dispersion
    may_improve = (room > per_term) | setup.starts_from_ridge
    return (deviance / dispersion + charge) / sample.n_rows, dispersion, may_improve


def _dispersion(data: RuleData, weigh: Weigh, theta: Floats, active: Bools) -> float:
    """What a useless term takes off the deviance on average: tr(I⁻¹·Σ UᵢUᵢ′)/s, for s terms.

    It is 1 under a true likelihood. Here it carries σ², overdispersion, weights and clustering.
    """
    gram, n_rows = data.spread(weigh, theta, active).gram, data.sample.n_rows
    spread, s = np.trace(gram), len(gram)
    if not spread > 0:
        raise EstimationError("The model fits the outcome exactly.", "Check the outcome.")
    return float(spread / s * n_rows / (n_rows - s))


def _cross_validation(setup: Setup, lambdas: Floats) -> Floats:
    """The mean weighted deviance of held-out subjects. Each fold has its own initial estimate."""
    total, weight = np.zeros(len(lambdas)), 0.0
    for rest, held in split(setup.problem):
        training = replace(setup.problem, sample=rest)
        try:
            with collected():  # a fold's warnings would only repeat the whole fit's
                path = GlmSolver.of(Setup.of(training, rule_nuisance(training))).path(lambdas)
        except EstimationError as error:
            raise failed_fold(error) from None
        data, weigh = RuleData(held, setup.equations), weights_at(setup.initial)
        total += data.deviance(weigh, path.theta)
        weight += data.weight(weigh)
    return total / weight
