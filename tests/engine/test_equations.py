"""The fast solvers find the roots of the papers' equations, as each `equation.py` states them."""

import numpy as np
import pytest

from kit import PANEL, SPEC, panel, simulated
from pgest.analysis import Resources, read_problem
from pgest.caveats import collected
from pgest.engine import recipe
from pgest.models.initiation.equation import Pairs, unbiased_equation
from pgest.models.msm import equation as msm
from pgest.models.rule import equation as rule
from pgest.models.snmm.equation import efficient_score
from pgest.models.sparse_ipw.equation import ArmRows, weighted_glms
from pgest.nuisance.cumulative import WeightRows
from pgest.numerics.glm import FAMILIES
from pgest.spec.load import load_spec

pytestmark = pytest.mark.exact

UNPENALIZED = PANEL | {"covariates": SPEC["covariates"], "penalty": "none"}


def solved(spec, frame):
    """The solution, and all its rows as one block."""
    with collected():
        problem = read_problem(load_spec(spec), frame, Resources())
        solution = recipe.fit(problem, diagnose=False).solution
    return solution, solution.problem.sample.total(lambda block: [block])[0]


def assert_only_a_root(score, theta):
    """`score(θ)` is 0 at θ, and not at a θ nearby."""
    nearby = np.abs(score(theta + 0.01)).max()
    assert np.abs(score(theta)).max() < 1e-5 * nearby


@pytest.mark.parametrize("weighting", ["full", "sequential"])
@pytest.mark.parametrize("correlation", ["independence", "exchangeable", "ar1", "unstructured"])
def test_the_cross_products_are_the_efficient_score(correlation, weighting):
    keys = {"correlation": correlation, "weighting": weighting, "modifiers": ["x1", "x2"]}
    solution, block = solved(UNPENALIZED | keys, panel(80, keep=0.8))
    system = solution.system
    rows = system.equations.rows(block)

    def score(theta):
        instrument, residual = efficient_score(
            rows, theta, lambda e: system.equations.weigh(rows, e)
        )
        return residual @ instrument.whole

    assert_only_a_root(score, system.theta)
    steps = np.eye(len(system.theta))
    jacobian = np.column_stack([score(system.theta) - score(system.theta + h) for h in steps])
    np.testing.assert_allclose(system.jacobian, jacobian, atol=1e-8)


@pytest.mark.parametrize("estimand", ["overlap", "population"])
@pytest.mark.parametrize(
    "keys",
    [
        {"family": "gaussian"},
        {"family": "poisson", "count_weights": "printed"},
        {"family": "poisson", "count_weights": "bounded"},
        {"family": "binomial"},
    ],
)
def test_the_reweighted_glm_solves_u3_and_u4(keys, estimand):
    frame = panel(300)
    frame["y"] = 1 * (frame.y > 3) + (keys["family"] != "binomial") * (frame.y > 5)
    spec = UNPENALIZED | keys | {"model": "rule", "estimand": estimand, "modifiers": ["x1"]}
    solution, block = solved(spec, frame)
    rows = rule.RuleRows(solution.system.equations, block)

    def score(theta):
        instrument, residual = rule.weighted_score(rows, theta)
        return residual @ instrument

    assert_only_a_root(score, solution.system.theta)


@pytest.mark.parametrize("estimator", ["ipw", "likelihood", "doubly-robust"])
def test_the_lasso_path_meets_the_conditions_of_the_weighted_glms(estimator):
    spec = {"model": "sparse-ipw", "treatment": "a", "outcome": "y", "estimator": estimator}
    spec |= {"covariates": SPEC["covariates"], "penalize": "arms", "lambda": 0.3}
    solution, block = solved(spec, panel(300, 1))
    equations, theta = solution.system.equations, solution.system.theta
    rows = ArmRows(equations, block)
    v, response = weighted_glms(estimator, rows.y, rows.t / rows.e, rows.guess, equations.mix)
    beta = theta.reshape(2, -1)
    score = (v * (response - rows.x @ beta.T)).T @ rows.x / len(rows.x)
    slopes, pull = beta[:, 1:], score[:, 1:]
    assert 0 < np.count_nonzero(slopes) < slopes.size
    np.testing.assert_allclose(score[:, 0], 0, atol=1e-7)
    np.testing.assert_allclose(pull[slopes != 0], 0.3 * np.sign(slopes[slopes != 0]), atol=1e-7)
    assert np.abs(pull[slopes == 0]).max() <= 0.3


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_the_weighted_likelihood_solves_the_marginal_model(family):
    frame, spec, _ = simulated("time-varying", n=300)
    frame["y"] = (frame.y > 1.5).where(frame.y.notna()).astype(float)
    solution, block = solved(spec | {"family": family}, frame)
    x, y = solution.equations.design(block), np.nan_to_num(block.outcome)
    w = WeightRows(solution.nuisance, block).weights
    assert_only_a_root(
        lambda theta: msm.weighted_score(x, w, y, theta, FAMILIES[family]) @ x,
        solution.system.theta,
    )


@pytest.mark.parametrize("estimator", ["doubly-robust", "plain"])
def test_the_linear_system_solves_the_equation_of_initiation(estimator):
    frame, spec, _ = simulated("initiation", n=300, J=10)
    solution, block = solved(spec | {"estimator": estimator}, frame)
    pairs = Pairs(solution.system.equations, block)

    def score(theta):
        instrument, residual = unbiased_equation(pairs, theta)
        return residual @ instrument

    assert_only_a_root(score, solution.system.theta)
