"""`model: rule`, against a root-finder, statsmodels, a numerical stacking and the truth."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize
from scipy.special import expit, logit

import pgest
from kit import (
    DATA,
    EXAMPLES,
    by_subject,
    command,
    fit,
    numerical_sandwich,
    ones_and,
    part,
    simulated,
    table,
)
from pgest.caveats import collected
from pgest.engine import recipe

NAMES = ["x1", "x2", "x3"]
MEANS = {"gaussian": lambda eta: eta, "poisson": np.exp, "binomial": expit}
FAMILIES = {
    "gaussian": sm.families.Gaussian,
    "poisson": sm.families.Poisson,
    "binomial": sm.families.Binomial,
}


def data(family, n=800):
    frame, spec, _ = simulated("bian", n=n, family=family.replace("gaussian", "poisson"))
    return frame, spec | {
        "family": family,
        "covariates": NAMES,
        "propensity": {"covariates": NAMES},
    }


class Paper:
    """U1 to U4 in raw units, with θ = (ψ, β) and the treatment model's α."""

    def __init__(self, frame, family, bounded=False):
        self.h, self.a, self.y = ones_and(frame, NAMES), frame.a.to_numpy(), frame.y.to_numpy()
        self.family, self.bounded = family, bounded
        self.x = np.hstack([self.h * self.a[:, None], self.h])
        self.used = self.y == 0 if family == "binomial" else self.y >= 0
        self.alpha = sm.Logit(self.a[self.used], self.h[self.used]).fit(disp=0).params

    def weights(self, theta, alpha):
        blip, f, p = self.h @ theta[:4], self.h @ theta[4:], expit(self.h @ alpha)
        if self.family == "binomial":
            p = 1 / (1 + (1 - p) * expit(f) / (p * expit(f + blip)))
        elif self.bounded:
            return np.abs(self.a - expit(logit(p) + blip))
        return np.abs(self.a - p) * (np.exp(-self.a * blip) if self.family == "poisson" else 1)

    def scores(self, theta, alpha, a_learning=False):
        error = self.y - MEANS[self.family](self.x @ theta)
        weighted = (self.weights(theta, alpha) * error)[:, None]
        if not a_learning:
            return self.x * weighted
        signed = self.h * (2 * self.a - 1)[:, None] * weighted
        return np.hstack([signed, self.h * ((1 - self.a) * error)[:, None]])

    def solve(self, a_learning=False):
        start = sm.GLM(self.y, self.x, FAMILIES[self.family]()).fit().params
        found = optimize.root(
            lambda t: self.scores(t, self.alpha, a_learning).sum(axis=0), start, tol=1e-12
        )
        assert np.abs(found.fun).max() < 1e-7
        return found.x


def theta_of(fitted):
    return np.r_[part(fitted), part(fitted, "treatment_free")]


@pytest.mark.exact
@pytest.mark.parametrize("initial", ["glm", "a-learning"])
@pytest.mark.parametrize(
    ("family", "weights"),
    [("gaussian", "auto"), ("poisson", "auto"), ("poisson", "bounded"), ("binomial", "auto")],
)
def test_equations_and_their_clustered_variance(family, weights, initial):
    frame, spec = data(family)
    frame["pair"] = frame.index // 2
    paper, a_learning = Paper(frame, family, weights == "bounded"), initial == "a-learning"
    fitted = fit(spec, frame, penalty="none", initial=initial, count_weights=weights, id="pair")
    theta = paper.solve(a_learning)
    np.testing.assert_allclose(theta_of(fitted), theta, atol=1e-6)

    def scores(both):
        treatment = paper.h * (paper.used * (paper.a - expit(paper.h @ both[8:])))[:, None]
        return by_subject(
            np.hstack([paper.scores(both[:8], both[8:], a_learning), treatment]), frame.pair
        )

    expected = np.sqrt(np.diag(numerical_sandwich(scores, np.r_[theta, paper.alpha])))
    np.testing.assert_allclose(table(fitted).std_error[:4], expected[:4], rtol=1e-5)


@pytest.mark.exact
@pytest.mark.parametrize("initial", ["glm", "a-learning"])
@pytest.mark.parametrize(
    ("family", "keys"),
    [
        ("gaussian", {}),
        ("binomial", {}),
        ("poisson", {"count_weights": "printed"}),
        ("poisson", {"count_weights": "bounded"}),
        ("poisson", {"count_weights": "bounded", "exposure": "t", "exposure_weights": "equal"}),
    ],
    ids=str,
)
def test_population_equations_and_their_stacked_variance(family, keys, initial):
    frame, spec = data(family)
    frame["pair"] = frame.index // 2
    frame["t"] = np.random.default_rng(0).uniform(1, 3, len(frame)) if "exposure" in keys else 1.0
    h, a, y, t = ones_and(frame, NAMES), frame.a.to_numpy(), frame.y.to_numpy(), frame.t.to_numpy()
    x = np.hstack([h * a[:, None], h])

    def scores(both):
        blip, p = h @ both[:4], expit(h @ both[8:])
        error = (y / t - MEANS[family](x @ both[:8])) / np.where(a == 1, p, 1 - p)
        link = {"printed": np.exp(-a * blip), "bounded": np.abs(a - expit(blip))}
        weighted = error * link.get(keys.get("count_weights"), 1)
        own = x * weighted[:, None]
        if initial == "a-learning":
            own = np.hstack([h * ((2 * a - 1) * weighted)[:, None], h * ((1 - a) * error)[:, None]])
        return np.hstack([own, h * (a - p)[:, None]])

    fitted = fit(
        spec | keys, frame, penalty="none", initial=initial, estimand="population", id="pair"
    )
    both = np.r_[theta_of(fitted), sm.Logit(a, h).fit(disp=0).params]
    np.testing.assert_allclose(scores(both).mean(axis=0), 0, atol=1e-7)
    expected = numerical_sandwich(lambda at: by_subject(scores(at), frame.pair), both)
    np.testing.assert_allclose(
        table(fitted, small_sample="none").std_error[:4], np.sqrt(np.diag(expected))[:4], rtol=1e-5
    )


@pytest.mark.parametrize("iterate", [False, True])
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_the_penalized_glm_matches_statsmodels_and_its_optimality_conditions(family, iterate):
    frame, spec = data(family)
    frame[NAMES] -= frame[NAMES].mean()
    paper, lam = Paper(frame, family), 0.004
    keys = {
        "lambda": [lam],
        "standardize": False,
        "adaptive_exponent": 1,
        "count_weights": "printed",
    }
    theta, initial = theta_of(fit(spec | keys, frame, iterate=iterate)), paper.solve()
    sizes = np.abs(np.r_[initial[:4], np.maximum(np.abs(initial[:4]), np.abs(initial[4:]))])
    thresholds = lam / sizes * [0, 1, 1, 1, 0, 1, 1, 1]
    first = paper.weights(initial, paper.alpha)
    weights = (paper.weights(theta, paper.alpha) if iterate else first) / first.sum()
    score = (weights * (paper.y - MEANS[family](paper.x @ theta))) @ paper.x
    assert 0 < (theta == 0).sum() < 6
    np.testing.assert_allclose(
        score[theta != 0], (thresholds * np.sign(theta))[theta != 0], atol=1e-7
    )
    assert (np.abs(score) <= thresholds + 1e-7).all()
    model = sm.GLM(paper.y, paper.x, FAMILIES[family](), var_weights=weights * len(weights))
    other = model.fit_regularized(
        alpha=thresholds, start_params=initial, maxiter=1000, cnvrg_tol=1e-10
    )
    np.testing.assert_allclose(theta, other.params, atol=2e-3)


@pytest.mark.parametrize("penalty", ["adaptive-lasso", "lasso", "scad"])
def test_heredity_holds_where_the_weights_alone_would_break_it(penalty):
    frame, spec = data("gaussian")
    frame["y"] = frame.a * 2 * frame.x3 + np.random.default_rng(0).standard_normal(len(frame))
    lambdas = fit(spec, frame, penalty=penalty, **{"lambda": {"n": 8}}).path["lambda"]
    fits = [fit(spec, frame, penalty=penalty, **{"lambda": [lam]}) for lam in lambdas]
    assert any(fitted.selected for fitted in fits)
    assert all(part(f, "treatment_free")[name] != 0 for f in fits for name in f.selected)


@pytest.mark.parametrize(
    "keys", [{}, {"initial": "a-learning"}, {"initial": "ridge"}, {"iterate": True}], ids=str
)
@pytest.mark.parametrize("scenario", [1, 2])
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_the_rule_is_found_with_either_model_wrong(family, scenario, keys):
    frame, spec, _ = simulated("bian", n=3000, family=family, scenario=scenario)
    fitted = fit(spec | keys, frame, folds=2, **{"lambda": {"n": 30}})
    np.testing.assert_allclose(part(fitted), np.r_[1, -2, np.zeros(14)], atol=0.45)
    assert (part(fitted) == 0).mean() >= 0.75


def test_cross_validation_and_the_one_step_methods():
    frame, spec, _ = simulated("bian", n=1500)
    fitted = fit(spec, frame, criterion="cv", folds=3, **{"lambda": {"n": 20}})
    assert "x1" in fitted.selected
    assert "value" in fitted.summary
    assert fitted.summary["lambda"] == fitted.path["lambda"][fitted.path.cv.idxmin()]
    full = table(fit(spec, frame, penalty="none", count_weights="bounded"))[:16]
    for method in ("onestep-full", "onestep-dantzig"):
        assert (
            abs(table(fitted, method).estimate[:16] - full.estimate) < 0.7 * full.std_error
        ).all()


def test_more_columns_than_rows_start_from_ridge():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((100, 60))).add_prefix("x").assign(a=[0, 1] * 50)
    frame["y"] = frame.x0 + frame.a * (1 + 4 * frame.x0) + 0.5 * rng.standard_normal(100)
    spec = {"model": "rule", "treatment": "a", "outcome": "y", "covariates": list(frame)[:60]}
    fitted = fit(spec, frame, propensity={"value": 0.5})
    assert fitted.selected == ["x0"]
    assert any("outnumber" in text for text in fitted.warnings)


def test_a_refit_for_the_first_release_has_its_penalty():
    folder = DATA / "format-1" / "rule" / "results"
    stored = json.loads((folder / "fit.json").read_text())
    with collected():
        problem = pgest.load(folder, jobs=1)._analysis._read_again(folder.parent / "data.csv")
        again = recipe.fit(problem, diagnose=False).estimate
    np.testing.assert_allclose(again.effects, stored["effects"], atol=1e-7)


def test_count_weights_are_implied_only_for_counts():
    for family, expected in [("poisson", "bounded"), ("gaussian", "auto")]:
        frame, spec = data(family, 200)
        assert fit(spec, frame, modifiers=[]).summary["spec"]["count_weights"] == expected


def test_an_exposure_is_an_offset():
    frame, spec = data("poisson", 4000)
    frame["years"] = np.where(frame.a == 1, 3, 1)
    plain, offset = (
        fit(spec, frame, penalty="none", count_weights="printed", exposure=e)
        for e in (None, "years")
    )
    np.testing.assert_allclose(part(plain) - part(offset), [np.log(3), 0, 0, 0], atol=1e-6)


def test_units_and_row_order_do_not_matter():
    frame, spec = data("gaussian")
    moved = frame.assign(y=1000 * frame.y + 1e6, x1=frame.x1 / 100 + 7).sample(
        frac=1, random_state=0
    )
    first, second = fit(spec, frame), fit(spec, moved)
    assert part(second)["a:x1"] == pytest.approx(1e5 * part(first)["a:x1"], rel=1e-5)
    assert second.summary["value"]["value"][3] == pytest.approx(
        1000 * first.summary["value"]["value"][3], rel=1e-5
    )


@pytest.mark.parametrize(
    ("family", "expected"), [("poisson", [3.38, 1.81, 2.11]), ("binomial", [0.64, 0.47, 0.48])]
)
def test_the_values_are_the_designs(family, expected):
    frame, spec, _ = simulated("bian", n=20_000, family=family)
    value = fit(spec, frame, covariates=[*NAMES, "bump"], modifiers=NAMES).summary["value"]
    errors = np.array(value["std_error"][:3])
    assert (abs(np.array(value["value"][:3]) - expected) < 3 * errors + 0.01).all()
    assert (errors < 0.1 * np.array(expected)).all()


def test_cross_fitting_does_not_flatter_a_rule_made_of_noise():
    gains = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        frame = pd.DataFrame(rng.standard_normal((150, 21))).add_prefix("x").assign(a=[0, 1] * 75)
        spec = {"model": "rule", "treatment": "a", "outcome": "x20", "covariates": list(frame)[:20]}
        gains.append(
            fit(spec, frame, penalty="none", propensity={"value": 0.5}).summary["value"]["value"][4]
        )
    assert abs(np.mean(gains)) < 0.12  # on the training rows, the gain is about 0.3


def test_the_goal_turns_the_rule_round_and_ratios_are_given():
    frame, spec = data("poisson")
    most, least = (
        fit(spec, frame, goal=goal, modifiers=["x1"]) for goal in ("maximize", "minimize")
    )
    main, slope = part(most)
    assert most.summary["rule"] == f"treat if {main:.4g} - {-slope:.4g}*x1 > 0"
    assert least.summary["rule"].endswith("< 0")
    assert (most.predict(frame).recommended == 1 - least.predict(frame).recommended).all()
    assert table(most).upper["a:x1 (rate ratio)"] == pytest.approx(
        np.exp(table(most).upper["a:x1"])
    )


@pytest.mark.parametrize(
    ("family", "change", "error", "words"),
    [
        ("poisson", lambda f: f.y - 1, pgest.InputError, "a count"),
        ("poisson", lambda f: f.y + 0.5, pgest.InputError, "a count"),
        ("binomial", lambda f: f.y + 1, pgest.InputError, "0 or 1"),
        ("binomial", lambda f: 1 * (f.x3 > 0.5), pgest.EstimationError, "separation.*x3"),
        ("poisson", lambda f: f.y * f.a, pgest.EstimationError, "no events"),
        (
            "poisson",
            lambda f: f.y.mask((f.a == 1) & (f.x1 > 0.2), 0),
            pgest.EstimationError,
            "not converge",
        ),
    ],
)
def test_faults_give_a_message_and_no_estimate(family, change, error, words):
    frame, spec = data(family)
    with pytest.raises(error, match=words):
        fit(spec, frame.assign(y=change(frame)), penalty="none")


def test_the_nhefs_example(tmp_path, capfd):
    run = command(capfd, "fit", EXAMPLES / "nhefs-death.yaml", "--out", tmp_path)
    assert [
        w for w in ("odds ratio", "Rule, to minimize death", "treat none") if w not in run.out
    ] == []
