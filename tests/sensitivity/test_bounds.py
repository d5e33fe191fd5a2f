"""Bounds and robustness values, against DoubleML, regressions and a known confounder."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from studies.sensitivity import Hidden

import pgest
from kit import EXAMPLES, PANEL, SPEC, fit, ones_and, panel, part, table
from pgest.data.parts import gathered

DOUBLEML = json.loads(Path(__file__).with_name("doubleml.json").read_text())
AVERAGE, POPULATION = "Average effect", "Population average effect"
FIXED = PANEL | {"covariates": ["x1", "x2", "x3"], "modifiers": ["x1"], "penalty": "none"}


def rows(fitted, **options):
    return fitted.sensitivity(**options).set_index("term")


def residuals(frame, column, names):
    x = ones_and(frame, names)
    return frame[column].to_numpy() - x @ np.linalg.lstsq(x, frame[column], rcond=None)[0]


def partial_r2(frame, column, added, given):
    after, before = (residuals(frame, column, names) for names in ([*given, *added], given))
    return 1 - after @ after / (before @ before)


@pytest.mark.parametrize("case", DOUBLEML["cases"])
def test_doubleml_gives_the_same_on_the_same_predictions(case):
    spec, expected = DOUBLEML["cases"][case].values()
    found = rows(fit(spec, EXAMPLES / spec["data"]), **DOUBLEML["shares"])
    for term, theirs in expected.items():
        for key in ("estimate", "robustness_value", "bound_lower", "bound_upper"):
            assert found.loc[term, key] == pytest.approx(theirs[key], abs=1e-3)
        if "id" not in spec:  # DoubleML took rows as independent, and the nuisance models as known
            error = found.attrs["bounds"][term]["bias_scale_error"]
            assert error == pytest.approx(theirs["bias_scale_error"], rel=0.01)
            for key in ("interval_lower", "interval_upper"):
                assert abs(found.loc[term, key] - theirs[key]) < 0.2 * found.std_error[term]


def test_for_a_dose_the_bound_is_the_regressions_omitted_variable_bias():
    frame = panel(400, 1)
    frame["a"] = frame.x1 + 0.5 * frame.x4 + np.random.default_rng(1).standard_normal(400)
    frame["y"] += frame.a + frame.x4
    given = ["x1", "x2", "x3"]
    shares = {
        "outcome_share": partial_r2(frame, "y", ["x4"], ["a", *given]),
        "treatment_share": partial_r2(frame, "a", ["x4"], given),
    }
    dose = FIXED | {"treatment": {"column": "a", "type": "dose"}, "modifiers": []}
    found = rows(fit(dose, frame), **shares).loc[AVERAGE]
    long = np.linalg.lstsq(ones_and(frame, ["a", "x4", *given]), frame.y, rcond=None)[0]
    assert found.bound_lower == pytest.approx(long[1])

    gains = fit(dose, frame, covariates=[*given, "x4"]).sensitivity(benchmark="x4", multiple=0.5)
    for key, r2 in shares.items():
        assert gains.attrs["benchmark"]["gains"][0][key] == pytest.approx(r2 / (1 - r2))


def test_a_hidden_twin_of_the_benchmark_has_the_strength_of_one_multiple():
    x, hidden, noise, error = np.random.default_rng(1).standard_normal((4, 40_000))
    frame = pd.DataFrame({"x": x, "hidden": hidden, "a": 0.7 * (x + hidden) + noise})
    frame["y"] = 0.5 * (x + hidden) + error
    dose = {"treatment": {"column": "a", "type": "dose"}, "outcome": "y", "modifiers": []}
    found = rows(fit(dose, frame, covariates=["x"]), benchmark="x")
    own = partial_r2(frame, "y", ["hidden"], ["a", "x"])
    assert found.outcome_share[AVERAGE] == pytest.approx(own, rel=0.1)
    assert found.benchmark_multiple[AVERAGE] == pytest.approx(1, abs=0.06)
    assert found.attrs["benchmark"]["gains"][0]["outcome_multiple"] == pytest.approx(1)


def test_each_arm_has_its_own_benchmark_and_its_control_is_judged():
    rng = np.random.default_rng(1)
    x, hidden, error = rng.standard_normal((3, 1500))
    is_last = x + hidden + rng.standard_normal(1500) > 0.7
    arm = np.where(is_last, "surgery", rng.choice(["usual", "drug"], 1500))
    frame = pd.DataFrame({"x": x, "a": arm, "y": 0.3 * x + error, "control": hidden})
    frame.loc[::20, "control"] = np.nan
    spec = {"treatment": {"column": "a", "reference": "usual"}, "outcome": "y", "modifiers": []}
    found = rows(fit(spec, frame, covariates=["x"]), benchmark="x", negative_control="control")
    shares = found.treatment_share
    assert shares["a[surgery]"] == shares[f"{AVERAGE} [surgery]"] != shares["a[drug]"]
    assert found.attrs["negative_control"]["lead"]["term"] == f"{AVERAGE} [surgery]"
    assert "control-moved" in found.attrs["warning_codes"]


def test_a_control_from_before_the_study_and_a_benchmark_as_the_spec_spells_it():
    frame = panel(80).assign(before=lambda f: np.sin(f.id))
    fitted = fit(FIXED, frame, covariates=["x1", "x2", "lag(a,fill=0)"])
    found = rows(fitted, negative_control="before", benchmark="lag(a,fill=0)")
    assert found.attrs["negative_control"]["n_rows"] == len(frame)


def test_a_profile_has_an_e_value_and_a_common_event_is_not_rare():
    frame = panel(400, 1).assign(y=lambda f: 1 * (f.y > f.y.median()))
    keys = {"model": "rule", "family": "binomial", "inference": {"profiles": {"high": {"x1": 1}}}}
    fitted = fit(FIXED | keys, frame)
    found, ratio = rows(fitted, rare_outcome=True), np.exp(table(fitted).estimate["high"])
    assert found.e_value["high (odds ratio)"] == pytest.approx(ratio + np.sqrt(ratio**2 - ratio))
    assert "outcome-not-rare" in found.attrs["warning_codes"]


def test_for_arms_with_no_covariate_the_scale_is_that_of_two_means():
    frame = panel(300, 1).assign(a=np.arange(300) % 4 % 3)
    arms = {"treatment": {"column": "a", "reference": 0}, "covariates": [], "modifiers": []}
    found = rows(fit(FIXED | arms, frame))
    squares = ((frame.y - frame.groupby("a").y.transform("mean")) ** 2).sum()
    assert found.bias_scale["a[2]"] == pytest.approx(np.sqrt(squares * (1 / 150 + 1 / 75)))


@pytest.mark.parametrize("weighting", ["full", "sequential"])
def test_under_a_working_correlation_the_weights_are_the_estimators_own(weighting):
    frame = panel(60, keep=0.8)
    fitted = fit(FIXED, frame, correlation="exchangeable", weighting=weighting)
    h, a = ones_and(frame, FIXED["covariates"]), frame.a.to_numpy()[:, None]
    r = a - 1 / (1 + np.exp(-h @ part(fitted, "propensity").to_numpy()[:, None]))
    d, x = np.hstack([r * h[:, :2], h]), np.hstack([a * h[:, :2], h])
    (alpha,), same = fitted.summary["alpha"], np.equal.outer(*[frame.id.to_numpy()] * 2)
    v = alpha * same + (1 - alpha) * np.eye(len(frame))
    root = np.linalg.cholesky(v)
    weigh = np.linalg.inv(v if weighting == "full" else root * np.diag(root))
    weights = np.linalg.solve(d.T @ weigh @ x, d.T @ weigh)
    e = frame.y.to_numpy() - x @ weights @ frame.y.to_numpy()
    found = rows(fitted).loc["a:x1"]
    assert found.estimate == pytest.approx(weights[1] @ frame.y, rel=1e-4)
    assert found.bias_scale == pytest.approx(np.linalg.norm(weights[1]) * np.linalg.norm(e), 1e-4)


@pytest.mark.parametrize(
    ("design", "keys", "term", "truth"),
    [
        (Hidden(40_000, share=0.2), {}, AVERAGE, 0.5),
        (Hidden(40_000, share=0.2), {"estimand": "population"}, AVERAGE, 0.5),
        (Hidden(10_000, 4, 0.2, through_x=True), {}, "a:x", 0.3),
        (Hidden(10_000, 4, 0.2, through_x=True), {"correlation": "ar1"}, "a:x", 0.3),
    ],
)
def test_the_worst_confounder_puts_the_truth_on_the_bound(design, keys, term, truth):
    frame = design.draw(np.random.default_rng(1))
    fitted = fit(FIXED | keys, frame, time="t", covariates=["z", "x"], modifiers=["x"])
    found = rows(fitted, outcome_share=0.2, treatment_share=0.2).loc[term]
    assert found.estimate - truth > 20 * found.std_error
    assert found.bound_lower < truth + 3 * found.std_error
    if "correlation" not in keys:  # whose weights draw on other rows, and so leave some slack
        assert found.bound_lower > truth - 3 * found.std_error


def test_with_learners_it_takes_their_predictions():
    frame = Hidden(500, bend=2.0).draw(np.random.default_rng(1))
    fitted = fit(
        FIXED,
        frame,
        time="t",
        covariates=["z", "x"],
        modifiers=[],
        learners={"outcome": "flexible"},
    )
    assert [one["used"] for one in fitted.summary["learners"] if one["model"] == "outcome"] == [
        True
    ]
    system = fitted._analysis._system

    def parts(block):
        own = system.equations.rows(block)
        return own.r, own.y - np.column_stack([own.a, own.h]) @ system.theta

    r, e = gathered(system.sample, parts)
    found = rows(fitted, benchmark="z", outcome_share=0.1)
    assert found.bias_scale[AVERAGE] == pytest.approx(np.sqrt(e @ e / (r @ r)), rel=0.01)
    # z explains z + 2·sin 4z, of which a straight line would find a tenth.
    explained = np.var(frame.z + 2 * np.sin(4 * frame.z)) / np.var(e)
    gain = found.attrs["benchmark"]["gains"][0]["outcome_share"]
    assert gain == pytest.approx(explained, rel=0.2)


@pytest.mark.parametrize("method", ["sandwich", "onestep-full"])
def test_each_value_is_the_strength_at_which_its_bound_reaches_zero(method):
    fitted = fit(SPEC, panel(80))
    none = rows(fitted, outcome_share=0, method=method, level=0.9)
    usual = table(fitted, method, level=0.9)
    assert np.allclose(
        none.loc[usual.index, ["interval_lower", "interval_upper"]], usual[["lower", "upper"]]
    )
    assert ("sensitivity-after-selection" in none.attrs["warning_codes"]) == (method == "sandwich")
    for term, side in ((POPULATION, "lower"), ("a:x2", "upper")):
        for value, limit in (
            ("robustness_value", "bound"),
            ("robustness_value_interval", "interval"),
        ):
            share = none.loc[term, value]
            at = rows(fitted, outcome_share=share, treatment_share=share, method=method, level=0.9)
            assert share > 0 and at.loc[term, f"{limit}_{side}"] == pytest.approx(0, abs=1e-9)


def test_after_selection_it_is_of_the_model_with_every_candidate():
    frame = panel(80)
    chosen, whole = rows(fit(SPEC, frame)), rows(fit(SPEC, frame, penalty="none"))
    assert not chosen.selected.all()
    assert np.allclose(*(t.robustness_value.drop(POPULATION) for t in (chosen, whole)))


def test_the_benchmarks_multiple_brings_the_bound_to_zero():
    frame = panel(200)
    fitted = fit(
        FIXED, frame.assign(y=frame.y - 0.8 * frame.a), covariates=["x1", "x2", "I(x2**2)", "x3"]
    )
    multiple = rows(fitted, benchmark="x2").benchmark_multiple[AVERAGE]
    found = rows(fitted, benchmark="x2", multiple=multiple).loc[AVERAGE]
    assert min(abs(found.bound_lower), abs(found.bound_upper)) < 1e-9
    with pytest.raises(pgest.InputError, match=r"No confounder can be 500 times.*multiple below"):
        fitted.sensitivity(benchmark="x2", multiple=500)
    with pytest.raises(pgest.InputError, match="'x4' is no covariate"):
        fitted.sensitivity(benchmark="x4")


def test_a_covariate_that_predicts_no_treatment_gives_no_bounds():
    fitted = fit(FIXED, panel(100), propensity={"value": 0.5})
    found = rows(fitted, benchmark="x3")
    assert "weak-benchmark" in found.attrs["warning_codes"]
    assert np.isnan(found.bound_lower[POPULATION]) and found.robustness_value.notna().all()


def test_extreme_weights_leave_the_population_with_no_bounds():
    frame = panel(200, 1).assign(p=0.5)
    frame.loc[frame.a.idxmax(), "p"] = 1e-3
    found = rows(fit(FIXED, frame, propensity={"column": "p"}))
    assert found.attrs["lead"] == AVERAGE and np.isnan(found.robustness_value[POPULATION])
    assert "no-population-bounds" in found.attrs["warning_codes"]


def test_weights_count_as_copies_and_order_and_units_do_not_matter():
    frame = panel(80).assign(w=lambda f: 1 + f.id % 2)
    expected = rows(fit(FIXED, frame, weights="w")).robustness_value
    copies = pd.concat([frame, frame[frame.w == 2].assign(id=lambda f: -f.id)])
    copies = copies.assign(y=1e3 * copies.y + 1e6).sample(frac=1, random_state=1)
    assert np.allclose(rows(fit(FIXED, copies)).robustness_value, expected)


def test_unavailable_rows_are_as_if_absent():
    frame = panel(80).assign(open=lambda f: 1 * (f.x4 > -1), a=lambda f: f.a * f.open)
    found = rows(fit(FIXED, frame, availability="open")).robustness_value
    assert np.allclose(found, rows(fit(FIXED, frame[frame.open == 1])).robustness_value)
