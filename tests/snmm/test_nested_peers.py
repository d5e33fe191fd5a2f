"""Nested models against the R packages' fits, and against their own equations written out."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import kit
from nested_literal import Stacked, drgee, emee, gesttools, multinomial, peer

ROLES = {"id": "id", "time": "time", "treatment": "A", "penalty": "none"}
DELAYED = ["L", "x", "A_prev"]


def compare(reference, literal, fitted, names):
    """The literal version is the peer's, and pgest is within 0.6 standard errors of it."""
    theirs = np.array(list(reference["estimates"].values()))
    exact = reference.get("estimates_at_exact_multinomial_not_from_peer", reference["estimates"])
    assert literal == pytest.approx(list(exact.values()), abs=1e-6)
    assert literal == pytest.approx(theirs, abs=1e-6)
    errors = np.array(list(reference["stacked_standard_errors_not_from_peer"].values()))
    ours = kit.table(fitted).loc[names]
    assert (np.abs(ours.estimate - theirs) < 0.6 * errors).all()
    assert (ours.std_error / errors).between(0.8, 1.2).all()


def staged(stages, modifiers):
    return [f"A{stage}{modifier}" for stage in stages for modifier in ("", *modifiers)]


LAGS = ["", "[lag 1]", "[lag 2]", "[lag 3]"]
TIMES = [f"[time {t}]" for t in (1, 2, 3, 4)]
GESTTOOLS = [
    ("Y", "lag", ["x"], {"lags": 3}, LAGS),
    ("Yb", "lag", [], {"lags": 3, "link": "log"}, LAGS),
    ("Y_end", "time", ["x"], {"outcome_at": "last", "by_time": True}, TIMES),
    ("Y_end", "pooled", ["x"], {"outcome_at": "last"}, [""]),
    ("Yb_end", "pooled", [], {"outcome_at": "last", "link": "log"}, [""]),
]


@pytest.mark.parametrize("position", range(len(GESTTOOLS)))
def test_delayed_effects_and_final_outcomes(position):
    (y, how, modifiers, keys, stages), (frame, reference) = (
        GESTTOOLS[position],
        peer("delayed", position),
    )
    a = frame[["A"]].to_numpy(float)
    p = multinomial(kit.ones_and(frame, DELAYED), a)
    literal = gesttools(frame, y, a, p, DELAYED, modifiers, how, "link" in keys)
    fitted = kit.fit(ROLES | keys, frame, outcome=y, covariates=DELAYED, modifiers=modifiers)
    compare(reference, literal, fitted, staged(stages, [f":{m}" for m in modifiers]))


DOSE = ROLES | {"treatment": {"column": "A", "type": "dose"}, "outcome": "Y", "modifiers": ["x"]}


def mean_dose(frame):
    w = kit.ones_and(frame, DELAYED)
    return w @ np.linalg.lstsq(w, frame[["A"]].to_numpy())[0]


def test_a_dose_by_lag():
    frame, reference = peer("dose", 0)
    a = frame[["A"]].to_numpy()
    literal = gesttools(frame, "Y", a, mean_dose(frame), ["L", "x"], ["x"], "lag", lags=1)
    fitted = kit.fit(DOSE, frame, covariates=DELAYED, lags=1)
    compare(reference, literal, fitted, staged(LAGS[:2], [":x"]))


def test_a_dose_at_the_same_visit():
    frame, reference = peer("dose", 1)
    literal = drgee(frame, "Y", DELAYED, ["x"], mean_dose(frame)[:, 0], log=False)
    compare(reference, literal, kit.fit(DOSE, frame, covariates=DELAYED), ["A", "A:x"])


def test_a_quadratic_dose_and_the_best_one():
    frame, reference = peer("dose", 2)
    frame = frame[frame.time == 1]
    fitted = kit.fit(DOSE, frame, outcome="Yq", covariates=["L", "x"], modifiers=["L"], degree=2)
    ours = kit.table(fitted).estimate
    for term, theirs in reference["estimates"].items():
        assert abs(ours[term] - theirs) < 0.6 * reference["peer_standard_errors"][term]
    new = pd.DataFrame({"L": [-30, -1, 0, 1, 30]})
    slope, found = ours["A"] + ours["A:L"] * new.L, fitted.predict(new)
    assert found.recommended[1:4].tolist() == pytest.approx((-slope / (2 * ours["A^2"]))[1:4])
    ends = found.recommended[[0, 4]].to_numpy()
    assert (
        frame.A.min() <= ends[0] < frame.A.min() + 0.2
        and frame.A.max() - 0.2 < ends[1] <= frame.A.max()
    )
    best = found.recommended
    assert found.effect.tolist() == pytest.approx((slope * best + ours["A^2"] * best**2).tolist())


def test_three_arms_by_lag():
    frame, reference = peer("arms", 0)
    covariates, d = ["L", "x", "active_prev"], 1.0 * (frame[["A"]].to_numpy() == ["q", "r"])
    p = multinomial(kit.ones_and(frame, covariates), d)
    literal = gesttools(frame, "Y", d, p, covariates, ["x"], "lag", lags=1)
    spec = ROLES | {"treatment": {"column": "A", "reference": "p"}, "outcome": "Y", "lags": 1}
    fitted = kit.fit(spec, frame, covariates=covariates, modifiers=["x"])
    compare(reference, literal, fitted, staged(["[q]", "[r]", "[q, lag 1]", "[r, lag 1]"], [":x"]))


MRT = ROLES | {"link": "log", "availability": "avail", "covariates": ["L", "Yb_prev", "z"]}


@pytest.mark.parametrize(("position", "modifiers"), [(0, []), (1, ["z"])])
def test_a_micro_randomized_trial(position, modifiers):
    frame, reference = peer("log-link", position)
    keys = {"outcome": "Yb", "propensity": {"column": "p"}, "estimand": "population"}
    fitted = kit.fit(MRT | keys, frame, modifiers=modifiers)
    literal = emee(frame, MRT["covariates"], modifiers)
    compare(reference, literal, fitted, list(reference["estimates"]))
    rows = kit.table(fitted).estimate
    assert rows["A (risk ratio)"] == pytest.approx(np.exp(rows["A"]))


def test_with_one_probability_its_equations_are_those_of_emee():
    frame, _ = peer("log-link", 1)
    frame = frame.assign(p=0.4)
    fitted = kit.fit(MRT, frame, outcome="Yb", modifiers=["z"], propensity={"value": 0.4})
    assert kit.part(fitted).tolist() == pytest.approx(
        emee(frame, MRT["covariates"], ["z"]), abs=1e-8
    )


@pytest.mark.parametrize(("position", "y"), [(2, "Yb"), (3, "Yc")])
def test_ratios_with_a_fitted_propensity(position, y):
    frame, reference = peer("log-link", position)
    rows = frame[frame.avail == 1]
    p = multinomial(kit.ones_and(rows, MRT["covariates"]), rows[["A"]].to_numpy(float))[:, 0]
    literal = drgee(rows, y, MRT["covariates"], ["z"], p, log=True)
    compare(reference, literal, kit.fit(MRT, frame, outcome=y, modifiers=["z"]), ["A", "A:z"])


def small_panel(spec, n=150):
    rng, treatment = np.random.default_rng(0), spec["treatment"]
    f = pd.DataFrame(np.indices((n, 3)).reshape(2, -1).T, columns=["id", "time"])
    f[["x", "z", "c"]] = rng.standard_normal((len(f), 3))
    f["a"] = 1 * (rng.logistic(size=len(f)) < 0.5 * f.x)
    if "reference" in treatment:
        f["a"] *= rng.integers(1, 3, len(f))
    elif "type" in treatment:
        f["a"] = 1 + 0.3 * f.x + 0.5 * rng.standard_normal(len(f))
    if "availability" in spec:
        f["open"] = 1 * (rng.random(len(f)) < 0.8)
        f["a"] *= f.open
    f["y"] = 1.0 * rng.poisson(np.exp(1 + 0.3 * f.x + 0.2 * f.a))
    if "exposure" in spec:
        f["t"] = rng.uniform(0.5, 2, len(f))
    if "weights" in spec:
        f["w"] = rng.uniform(0.5, 2, n)[f.id]
    if "censoring" in spec:
        leaves = rng.random(len(f)) < expit(-2 + 0.5 * f.c)
        f = f.assign(y=f.y.mask(leaves))[leaves.groupby(f.id).cumsum() == leaves]
    elif spec.get("outcome_at") != "last":
        f = f[rng.random(len(f)) < 0.9]
    return f


ARMS, A_DOSE = {"column": "a", "reference": 0}, {"column": "a", "type": "dose"}
DROPOUT, FINAL = {"censoring": {"covariates": ["c"]}}, {"outcome_at": "last"}
OWN = {
    "lags with gaps": {"lags": 2},
    "dropout and weights": {"lags": 1, "weights": "w"} | DROPOUT,
    "population, dropout": {"lags": 1, "estimand": "population"} | DROPOUT,
    "availability, exposure": {
        "lags": 1,
        "link": "log",
        "availability": "open",
        "exposure": "t",
        "exposure_weights": "time",
    },
    "rates": {"link": "log", "exposure": "t", "exposure_weights": "equal"},
    "pooled, log, dropout": FINAL | DROPOUT | {"link": "log"},
    "by time, arms": FINAL | {"by_time": True, "treatment": ARMS},
    "arms, population": {
        "lags": 1,
        "treatment": ARMS,
        "estimand": "population",
        "availability": "open",
    },
    "dose, log": {"lags": 1, "treatment": A_DOSE, "link": "log"},
    "quadratic, dropout": {"lags": 1, "treatment": A_DOSE, "degree": 2} | DROPOUT,
    "dose, population": FINAL | {"treatment": A_DOSE, "estimand": "population", "weights": "w"},
}


@pytest.mark.exact
@pytest.mark.parametrize("name", OWN)
def test_the_estimates_and_variances_are_those_of_the_stacked_equations(name):
    spec = kit.PANEL | {"covariates": ["x", "z"], "modifiers": ["z"], "penalty": "none"}
    spec |= {"propensity": {"covariates": ["x", "z"]}} | OWN[name]
    frame = small_panel(spec)
    literal = Stacked(frame, spec)
    theta = literal.fit()
    errors = np.sqrt(np.diag(kit.numerical_sandwich(literal.scores, theta)))
    rows = kit.table(kit.fit(spec, frame), small_sample="none")
    rows = rows[(rows.scale == "identity") & ~rows.index.str.contains("sustained")]
    if spec.get("degree") == 2:  # the square stands beside its main effect
        rows = rows.iloc[[0, 2, 1, 3, 5, 4]]
    assert rows.estimate.tolist() == pytest.approx(theta[: literal.n_effects], abs=1e-6)
    assert rows.std_error.tolist() == pytest.approx(errors[: literal.n_effects], rel=1e-5)
