"""The numbers in the report's first sentences, against weighted means worked out here."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

from kit import SPEC as PANEL_SPEC
from kit import command, fit, numerical_sandwich, ones_and, panel, part
from literal import logistic

SPEC = {"treatment": "a", "outcome": "y", "covariates": ["x"]}
NUMBER = r"(\d+\.?\d*\d)"


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    x = rng.standard_normal(1500)
    a = 1 * (rng.logistic(size=1500) < 0.5 * x)
    return pd.DataFrame({"x": x, "a": a, "eta": -0.5 + 0.5 * x + a * (0.9 - 0.5 * x)})


def said(fitted, folder, capfd, sentence):
    fitted.save(folder)
    assert command(capfd, "report", folder).status == 0
    page = (folder / "report.html").read_text("utf-8")
    lead = html.unescape(re.search(r'class="finding">(.*?)</p>', page)[1])
    found = re.search(sentence.replace("#", NUMBER), lead)
    assert found, lead
    return [float(number) for number in found.groups()]


def test_an_odds_ratio_is_the_treated_over_the_untreated(frame, tmp_path, capfd):
    frame["y"] = np.random.default_rng(1).binomial(1, expit(frame.eta))
    z, a, y = ones_and(frame, ["x"]), frame.a.to_numpy(), frame.y.to_numpy()

    def weights(beta):
        return np.column_stack([(1 - a) / expit(-z @ beta), a / expit(z @ beta)])

    def scores(theta):
        own = weights(theta[2:]) * (y[:, None] - expit(np.cumsum(theta[:2])))
        return np.hstack([own, z * (a - expit(z @ theta[2:]))[:, None]])

    beta = logistic(z, a)
    untreated, treated = logit(y @ weights(beta) / weights(beta).sum(axis=0))
    error = numerical_sandwich(scores, np.r_[untreated, treated - untreated, beta])[1, 1] ** 0.5
    expected = np.exp(treated - untreated + np.array([0, -1.96, 1.96]) * error)
    fitted = fit(SPEC, frame, model="msm", family="binomial")
    sentence = (
        r"a = 1, against 0, is estimated to multiply the odds of y by # \(95% interval: # to #"
    )
    assert expected[1] > 1.5
    assert said(fitted, tmp_path, capfd, sentence) == pytest.approx(expected, abs=0.0051)


def test_marginal_and_conditional_rate_ratios_are_the_same_way_up(frame, tmp_path, capfd):
    frame["y"] = np.random.default_rng(1).poisson(np.exp(frame.eta))
    fitted = fit(SPEC, frame, model="rule", family="poisson")
    h, a, y = ones_and(frame, ["x"]), frame.a.to_numpy(), frame.y.to_numpy()
    blip, m0 = h @ part(fitted), np.exp(h @ part(fitted, "treatment_free"))
    p, m1 = expit(h @ logistic(h, a)), m0 * np.exp(blip)
    marginal = np.mean(m1 + a / p * (y - m1)) / np.mean(m0 + (1 - a) / (1 - p) * (y - m0))
    sentence = r"multiply the rate of y by # .* with the same x, is #\."
    expected = [marginal, np.exp(blip.mean())]
    assert said(fitted, tmp_path, capfd, sentence) == pytest.approx(expected, abs=0.0051)
    assert min(expected) > 1.5


@pytest.mark.parametrize(
    ("method", "sentence"),
    [
        ("sandwich", "The selected model has x1, x2 and x4, which no method run here can confirm."),
        ("upos", "The effect was found to differ with x1 and x2. The model also has x4, for"),
        ("onestep-full", "The effect was found to differ with x1 and x2. The model also has x4,"),
    ],
)
def test_a_modifier_that_is_only_kept_is_not_said_to_be_found(tmp_path, capfd, method, sentence):
    keys = {"keep": ["x4"], "criterion": "wald", "inference": {"methods": [method]}}
    fit(PANEL_SPEC | keys, panel(1500, seed=1)).save(tmp_path)
    assert command(capfd, "report", tmp_path).status == 0
    assert sentence in " ".join((tmp_path / "report.html").read_text("utf-8").split())


def test_a_rule_says_when_its_penalty_shrinks_a_modifier():
    spec = PANEL_SPEC | {"model": "rule", "penalty": "lasso", "modifiers": ["x1"], "folds": 2}
    whole = part(fit(spec, panel(), penalty="none"))["a:x1"]
    seen = set()
    for lambda_ in (0.001, 0.1):
        fitted = fit(spec | {"lambda": lambda_}, panel())
        is_said = any("shrinks x1 by over a quarter" in note for note in fitted.summary["notes"])
        assert is_said == (0 < part(fitted)["a:x1"] < 0.75 * whole)
        seen.add(is_said)
    assert seen == {True, False}
