"""The propensity and censoring models fit the way in which a study ran, or say what they miss."""

import numpy as np
import pytest
from scipy.special import expit

import pgest
from kit import PANEL, fit, part
from study_designs import (
    INITIATION,
    MSM,
    POINT,
    assert_finds,
    chosen_once,
    draw,
    leaves_before_a_visit,
    long,
    never_stops,
    sequential,
    starters,
    warned,
)


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.mark.parametrize(
    "propensity",
    [{}, {"covariates": ["x"]}, {"covariates": ["x", "C(time)"]}, {"column": "p"}],
    ids=str,
)
def test_a_treatment_that_is_chosen_once_is_one_decision(rng, propensity):
    frame = chosen_once(rng, 5000).assign(p=lambda f: expit(0.5 * f.x))
    fitted = fit(MSM, frame, covariates=["x"], propensity=propensity)
    assert_finds(fitted, "a", 0.5, 0.07)
    assert fitted.warnings == []


SCHEDULES = {
    "never stops": never_stops,
    "sticky": lambda visit, level, last: -1 + 0.4 * level + 2 * last,
    "likeliest at entry": lambda visit, level, last: np.where(
        last > 0, np.inf, 0.5 * level - 3 * (visit > 0)
    ),
    "reviewed every other visit": lambda visit, level, last: (
        np.where(last > 0, np.inf, -np.inf) if visit % 2 else 0.5 * level
    ),
    "a run-in visit": lambda visit, level, last: 0.5 * level if visit else level - np.inf,
    "stopping has its own slope": lambda visit, level, last: np.where(
        last > 0, 1.5 - 0.2 * level, -1 + 0.6 * level
    ),
}


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_the_default_weights_suit_the_schedule(rng, schedule):
    fitted = fit(MSM, sequential(rng, 8000, SCHEDULES[schedule]), covariates=["l"])
    assert_finds(fitted, "a", 0.5, 0.07)
    assert not warned(fitted, "propensity") + warned(fitted, "Overlap")


def test_a_long_panel_with_one_review_visit_that_stands_out(rng):
    def hazard(visit, level, last):
        return np.where(last > 0, np.inf, 0.5 * level + (-0.5 if visit == 7 else -4))

    fitted = fit(MSM, sequential(rng, 3000, hazard, visits=16), covariates=["l"])
    assert_finds(fitted, "a", 0.5, 0.04)
    assert "[visit 8]" in part(fitted, "propensity")


@pytest.mark.parametrize(
    ("schedule", "term"), [("sticky", "lag(a, fill=0)"), ("likeliest at entry", "C(time)")]
)
@pytest.mark.parametrize("model", ["msm", "snmm", "rule"])
def test_a_users_own_model_is_kept_and_told_what_to_add(rng, model, schedule, term):
    frame = sequential(rng, 1500, SCHEDULES[schedule])
    spec = PANEL | {"model": model, "covariates": ["l"], "modifiers": []}
    own = fit(spec, frame, propensity={"covariates": ["l"]})
    assert part(own, "propensity").index.tolist() == ["Intercept", "l"]
    (text,) = warned(own, "The propensity model misses")
    assert term in text.partition("Add ")[2]
    for mended in ({"covariates": ["l", term]}, {"covariates": ["l"], "history": True}):
        assert not warned(fit(spec, frame, propensity=mended), "model misses")


@pytest.mark.parametrize("terms", [["a", "a:l"], ["a", "a:l", "C(time)"]], ids=str)
def test_only_the_last_outcome_can_be_missing(rng, terms):
    """The weights' tail is long, so the mean of many studies is judged, and not one large one."""
    estimates = []
    for _ in range(40):
        level = rng.standard_normal((2000, 4))
        a = draw(0.3 * level, rng)
        y = 0.5 * a.cumsum(axis=1) + 2 * level + rng.standard_normal(a.shape)
        y[:, :3] = np.nan
        y[draw(1.5 - a[:, 3] * (1 + 1.5 * level[:, 3]), rng) == 0, 3] = np.nan
        keys = {"censoring": {"covariates": terms}, "inference": {"methods": []}}
        estimates.append(part(fit(MSM | keys, long(a=a, l=level, y=y), covariates=["l"]))["a"])
    assert abs(np.mean(estimates) - 0.5) < 3 * np.std(estimates) / 40**0.5 < 0.08


def test_snmm_knows_the_visits_at_which_nobody_leaves(rng):
    x, symptom = rng.standard_normal((2, 6000, 2))
    a = draw(0.5 * x, rng)
    y = x + a + 2 * symptom + rng.standard_normal(a.shape)
    y[draw(1 - a[:, 1] * (1 + symptom[:, 1]), rng) == 0, 1] = np.nan
    keys = {"covariates": ["x"], "modifiers": [], "censoring": {"covariates": ["a", "a:s"]}}
    fitted = fit(PANEL | keys, long(a=a, x=x, s=symptom, y=y))
    assert_finds(fitted, "a", 1, 0.2)
    assert not warned(fitted, "model misses")


def test_a_censoring_model_is_told_of_a_hazard_that_changes(rng):
    frame = sequential(rng, 1500, lambda visit, level, last: 0.3 * level)
    frame.loc[rng.random(len(frame)) < np.where(frame.time == 3, 0.4, 0.03), "y"] = np.nan
    spec = MSM | {"covariates": ["l"]}
    (text,) = warned(fit(spec, frame, censoring={"covariates": ["l"]}), "censoring model misses")
    assert "Add C(time) to censoring.covariates" in text
    assert not warned(fit(spec, frame, censoring={"covariates": ["l"], "history": True}), "misses")


@pytest.mark.parametrize(
    "keys",
    [
        {"model": "msm", "baseline": ["v"]},
        {"model": "msm", "modifiers": ["v"]},
        {"model": "snmm", "modifiers": ["v"]},
        {"model": "rule", "keep": ["v"]},
        {"model": "sparse-ipw", "modifiers": ["v"], "estimator": "likelihood"},
    ],
    ids=str,
)
def test_the_default_propensity_has_the_terms_of_the_effect_model(rng, keys):
    level = rng.standard_normal((6000, 1))
    v = 0.6 * level + 0.8 * rng.standard_normal(level.shape)
    a = draw(0.5 * level + 0.8 * v, rng)
    frame = long(a=a, l=level, v=v, y=a + level + v + rng.standard_normal(a.shape))
    fitted = fit(POINT | keys, frame, covariates=["l"])
    assert part(fitted, "propensity")["v"] == pytest.approx(0.8, abs=0.12)
    assert_finds(fitted, "Average effect", 1, 0.2)


def test_a_propensity_that_lacks_a_baseline_term_is_told_to_add_it(rng):
    level, v = rng.standard_normal((2, 2000, 1))
    a = draw(0.5 * level + 0.8 * v, rng)
    frame = long(a=a, l=level, v=v, y=a + v + rng.standard_normal(a.shape))
    fitted = fit(
        POINT,
        frame,
        model="msm",
        covariates=["l"],
        baseline=["v"],
        propensity={"covariates": ["l"]},
    )
    assert warned(fitted, "Add v to propensity.covariates")


def test_those_treated_on_a_dropped_first_row_do_not_count_as_starting(rng):
    frame = sequential(rng, 20_000, never_stops)
    fitted = fit(MSM, frame, covariates=["l", "lag(l)"])
    assert_finds(fitted, "a", 0.5, 0.04)
    early = int(frame.a[frame.time == 0].sum())
    assert warned(fitted, f"{early:,} subjects were treated before their first usable row")


def test_a_dropouts_row_may_be_empty_and_a_filled_one_is_seen_through(rng):
    frame = leaves_before_a_visit(rng, 20_000)
    spec = MSM | {"covariates": ["l"], "censoring": {"covariates": ["lag(l, fill=0)"]}}
    empty = fit(spec, frame)
    assert_finds(empty, "a", 0.5, 0.05)
    assert empty.warnings == []
    filled = fit(spec, frame.fillna({"a": 0, "l": 0}))
    assert part(filled)["a"] == pytest.approx(part(empty)["a"])
    assert warned(filled, "taken to be filled in")
    with pytest.raises(pgest.InputError, match="leave them empty"):
        fit(spec, frame, censoring={"covariates": ["l"]})


def test_a_low_hazard_of_starting_is_no_lack_of_overlap(rng):
    def hazard(visit, level, last):
        return np.where(last > 0, np.inf, -5.5 + 0.3 * level)

    assert not warned(fit(MSM, sequential(rng, 2000, hazard, 30), covariates=["l"]), "Overlap")


@pytest.mark.parametrize("estimator", ["doubly-robust", "plain"])
def test_initiation_allows_for_many_starts_at_entry(rng, estimator):
    times = np.ones((6000, 1)) * np.arange(5)
    frame = starters(rng, 6000, times, lambda visit, x: 0.5 * x - (2.5 if visit else 0))
    fitted = fit(INITIATION, frame, covariates=["x"], degree=0, estimator=estimator)
    assert_finds(fitted, "a", 1, 0.1)
    assert fitted.warnings == []


@pytest.mark.parametrize("model", ["snmm", "rule"])
def test_once_treatment_cannot_stop_later_rows_are_set_aside(rng, model):
    frame = sequential(rng, 5000, never_stops)
    fitted = fit(PANEL, frame, model=model, covariates=["l"], modifiers=[])
    later = int(frame.groupby("id").a.shift().sum())
    assert warned(fitted, f"{later:,} of 20,000 rows were set aside")
    assert_finds(fitted, "a", 0.5, 0.1)
    assert_finds(fitted, "Population average effect", 0.5, 0.12)


def test_a_before_and_after_study_has_no_overlap(rng):
    a = np.ones((200, 1)) * [0, 0, 1, 1]
    frame = long(a=a, x=rng.standard_normal(a.shape), y=rng.standard_normal(a.shape))
    with pytest.raises(pgest.EstimationError, match="no overlap"):
        fit(PANEL, frame, covariates=["x"])


def test_a_fixed_treatment_with_covariates_that_move_on_is_warned_of(rng):
    level = rng.standard_normal((800, 4))
    a = draw(level[:, :1], rng) * np.ones(4)
    frame = long(a=a, l=level, y=a + level[:, :1] + rng.standard_normal(a.shape))
    assert warned(fit(PANEL, frame, covariates=["l"]), "the first row's l")
