"""Lags, final outcomes, ratios, arms and doses: against known truths, and with the other tools."""

import json

import numpy as np
import pandas as pd
import pytest
from studies.designs.delayed import BEND, BY_ARM, Delayed

import kit
import pgest

SPEC = kit.PANEL | {"time": "t", "covariates": ["x", "l", "w", "last_w"], "lambda": {"n": 20}}
ARMS, DOSE = {"column": "a", "reference": "p"}, {"column": "a", "type": "dose"}
FINAL = {
    "outcome_at": "last",
    "covariates": ["x", "l", "w", "last_w", "so_far"],
    "modifiers": "x + l",
}


def draw(**settings):
    design = Delayed(**settings)
    return design, design.draw(np.random.default_rng(0))


def assert_near(rows, truths):
    for term, truth in truths.items():
        assert abs(rows.estimate[term] - truth) < 3.5 * rows.std_error[term] < 1, term


@pytest.fixture(scope="module")
def lagged():
    design, data = draw(n=4000)
    return design, data, kit.fit(SPEC, data, lags=2)


def test_modifiers_are_selected_for_each_lag(lagged):
    design, _, fitted = lagged
    blip = kit.part(fitted)
    assert list(blip[blip != 0].index[:4]) == ["a", "a:x", "a[lag 1]", "a[lag 1]:x"]
    assert fitted.selected == ["x"] and fitted.warning_codes == []
    assert list(fitted.inference) == ["sandwich", "onestep-full"]
    assert fitted.summary["tables"]["What informs each effect"]["pairs"] == [16_000, 12_000, 8_000]
    truths = {"a": 1, "a[lag 1]": 0.8, "a[lag 2]": 0.4, "a[lag 2]:x": 0.2, "a[lag 1]:l": 0}
    assert_near(kit.table(fitted, "onestep-full"), truths)


def test_sustained_treatment_is_that_of_a_trial_of_it(lagged):
    design, _, fitted = lagged
    large = Delayed(n=100_000)
    none, always = (large.draw(np.random.default_rng(1), (a, a, a, 0)) for a in (0, 1))
    gain = (always.y - none.y)[none.t == 2]
    rows = pd.DataFrame(fitted.infer("onestep-full").attrs["summaries"]).set_index("term")
    assert_near(rows, {"Average effect [sustained]": gain.mean()})
    assert_near(kit.table(fitted, "onestep-full"), {"a[sustained]": gain[none.x == 0].mean()})


def test_it_is_withheld_if_treatment_can_move_a_modifier():
    fitted = kit.fit(SPEC, draw(weak=0.5)[1], lags=1)
    assert "l" in fitted.selected and not fitted.infer().term.str.contains("sustained").any()
    assert "would do to l," in fitted.summary["notes"][0]


@pytest.mark.parametrize(
    "keys",
    [{"criterion": "dric"}, {"criterion": "cv"}]
    + [{"penalty": name} for name in ("mcp", "lasso", "adaptive-lasso")],
)
def test_each_penalty_and_criterion(lagged, keys):
    blip = kit.part(kit.fit(SPEC | keys, lagged[1], lags=1, inference={"methods": []}))
    assert blip[["a:x", "a[lag 1]:x"]].tolist() == pytest.approx([0.5, 0.4], abs=0.2)
    assert (blip != 0).sum() <= (6 if keys.get("criterion") == "cv" else 4)


@pytest.mark.parametrize(
    "method", ["onestep-lasso", "onestep-dantzig", "simultaneous", "upos", "bootstrap", "split"]
)
def test_each_method_covers_a_later_effect(method):
    fitted = kit.fit(SPEC, draw()[1], lags=1, modifiers=["x", "w"], keep="x")
    row = kit.table(fitted, method, draws=40 if method == "bootstrap" else 500).loc["a[lag 1]"]
    plain = kit.table(fitted).loc["a[lag 1]"]
    assert row.lower < 0.8 < row.upper
    assert (
        0.7 < (row.upper - row.lower) / (plain.upper - plain.lower) < (8 if method == "upos" else 2)
    )


def test_a_contrast_and_a_profile_reach_each_lag(lagged):
    options = {"contrasts": {"two": "a + a[lag 1]"}, "profiles": {"her": {"x": 1}}}
    rows = kit.table(lagged[2], **options)
    assert rows.estimate["two"] == pytest.approx(rows.estimate[["a", "a[lag 1]"]].sum())
    assert rows.estimate["her [lag 1]"] == pytest.approx(
        rows.estimate[["a[lag 1]", "a[lag 1]:x"]].sum()
    )
    assert not any("'two'" in text for text in rows.attrs["warnings"])


def test_a_recommendation_follows_all_the_lags():
    _, data = draw()
    data["y"] -= 1.6 * data.a  # it harms at once, and helps more later
    fitted = kit.fit(SPEC, data, lags=2, modifiers=["x"], penalty="none")
    found, blip = fitted.predict(pd.DataFrame({"x": [0, np.nan]})), kit.part(fitted)
    assert (
        found.effect[0] == pytest.approx(blip["a"]) and blip["a"] < 0 and found.recommended[0] == 1
    )
    assert found["effect[total]"][0] == pytest.approx(blip[["a", "a[lag 1]", "a[lag 2]"]].sum())
    assert found["lower[lag 1]"][0] == pytest.approx(kit.table(fitted).lower["a[lag 1]"])
    assert found.drop(columns="method").iloc[1].isna().all()


@pytest.mark.parametrize(
    ("times", "name"),
    [
        ([2001, 2003, 2005, 2007], "2003"),
        (["Week 0", "Week 2", "Week 6", "Week 12"], "Week 2"),
        (["2020-01-01", "2020-02-01", "2020-03-01", "2020-04-01"], "2020-02-01"),
    ],
)
def test_each_time_has_its_name_and_its_prediction(times, name):
    design, data = draw(outcome="total", wrong="propensity")
    data["t"] = np.array(times)[data.t]
    fitted = kit.fit(SPEC | FINAL, data, by_time=True, keep="x")
    rows = kit.table(fitted)
    assert_near(rows, {f"a[time {name}]": design.on_total(1, 0)})
    found = fitted.predict(pd.DataFrame({"x": 0, "t": times[1:]}))
    assert found.effect[0] == pytest.approx(rows.estimate[f"a[time {name}]"])
    untimed = fitted.predict(pd.DataFrame({"x": [0]}))
    assert np.isnan(untimed.effect[0]) and untimed.attrs["warning_codes"] == ["no-prediction"]
    assert untimed[f"effect[time {name}]"][0] == pytest.approx(found.effect[0])


def test_a_final_outcome_may_be_on_the_last_row_alone():
    _, data = draw(outcome="pooled")
    copied, once = (
        kit.fit(SPEC | FINAL, d) for d in (data, data.assign(y=data.y.where(data.t == 3)))
    )
    pd.testing.assert_frame_equal(copied.coefficients, once.coefficients)
    assert kit.part(once, "derived")["a[sustained]"] == pytest.approx(4 * kit.part(once)["a"])
    early = kit.fit(SPEC | FINAL, data[(data.t < 3) | (data.id % 3 > 0)])
    assert "follow-up-differs" in early.warning_codes


def test_a_time_with_no_choice_has_no_effect():
    _, data = draw(outcome="total")
    fitted = kit.fit(SPEC | FINAL, data.assign(a=data.a * (data.t > 0)), by_time=True)
    assert "times-without-effect" in fitted.warning_codes and "a[time 0]" not in kit.part(fitted)


def test_a_modifier_enters_for_all_arms_or_none():
    _, data = draw(treatment="arms", n=3000)
    data["y"] += (data.a == "r") * 0.5 * data.w
    fitted = kit.fit(SPEC, data, treatment=ARMS)
    blip = kit.part(fitted)
    assert set(blip[blip != 0].index) == {f"a[{h}]{m}" for h in "qr" for m in ("", ":x", ":w")}
    assert_near(kit.table(fitted), {"a[r]": BY_ARM[2], "a[r]:w": 0.5, "a[q]:w": 0})
    new = pd.DataFrame({"x": 0, "w": [0, 5]})
    assert fitted.predict(new).recommended.tolist() == ["q", "r"]
    assert fitted.calibrate().attrs["p_value"] < 0.001


def test_known_chances_of_three_arms_and_arms_that_look_alike():
    rng, n = np.random.default_rng(0), 3000
    data = pd.DataFrame(
        {"x": rng.standard_normal(n), "a": rng.choice([0, 1, 10], n, p=[0.5, 0.3, 0.2])}
    )
    data["y"] = data.x + data.a.map({0: 0, 1: 1, 10: -2}) + rng.standard_normal(n)
    spec = {"treatment": {"column": "a", "reference": 1}, "outcome": "y", "covariates": ["x"]}
    fitted = kit.fit(spec, data, propensity={"values": {0: 0.5, 1: 0.3, 10: 0.2}})
    assert_near(kit.table(fitted), {"a[0]": -1, "a[10]": -3})
    with pytest.raises(pgest.InputError, match="do not sum to 1"):
        kit.fit(spec, data, propensity={"values": {0: 0.5, 1: 0.3, 10: 0.5}})


def test_a_dose_in_any_units():
    _, data = draw(treatment="quadratic")
    spec = SPEC | {"treatment": DOSE, "degree": 2, "lags": 1}
    rows = kit.table(kit.fit(spec, data), "onestep-full")
    assert_near(rows, {"a": 1, "a^2": BEND, "a[lag 1]": 0.8, "a^2[lag 1]": 0})
    scaled = kit.table(kit.fit(spec, data.assign(a=1000 * data.a)), "onestep-full")
    assert 1e6 * scaled.estimate["a^2"] == pytest.approx(rows.estimate["a^2"])
    moved = kit.fit(spec, data.assign(a=data.a + 50), treatment=DOSE | {"reference": 50})
    assert kit.table(moved, "onestep-full").estimate["a[lag 1]:x"] == pytest.approx(
        rows.estimate["a[lag 1]:x"]
    )


def test_a_dose_must_vary_given_the_history():
    _, data = draw(treatment="dose")
    spec = SPEC | {"treatment": DOSE}
    assert kit.fit(spec, data).warning_codes == []
    assert "dose-varies-little" in kit.fit(spec, data.assign(a=data.l + 0.1 * data.a)).warning_codes
    with pytest.raises(pgest.EstimationError, match="history determines the dose"):
        kit.fit(spec, data.assign(a=2 * data.l + data.w))


def test_a_row_of_totals_is_not_a_dose():
    _, data = draw(treatment="dose", n=100)
    with pytest.raises(pgest.InputError, match="sum of its other rows in row 401"):
        kit.fit(SPEC, pd.concat([data, data.sum().to_frame().T], ignore_index=True), treatment=DOSE)


@pytest.mark.parametrize("treatment", [ARMS, DOSE])
def test_a_treatment_that_is_kept_to_is_noticed(treatment):
    _, data = draw(treatment=treatment.get("type", "arms"))
    kept = (data.t > 0) & (np.random.default_rng(1).random(len(data)) < 0.5)
    data["a"] = data.a.mask(kept, data.groupby("id").a.shift())
    assert "nuisance-misses-term" in kit.fit(SPEC, data, treatment=treatment).warning_codes
    mended = kit.fit(SPEC, data, treatment=treatment, propensity={"history": True})
    assert "nuisance-misses-term" not in mended.warning_codes


def test_fitted_risks_above_one_are_warned_of():
    _, data = draw(outcome="binary", wrong="propensity")
    assert "risk-above-one" not in kit.fit(SPEC, data, link="log").warning_codes
    data["y"] = 1 * (np.random.default_rng(0).logistic(size=len(data)) < 2 * data.l)
    assert "risk-above-one" in kit.fit(SPEC, data, link="log").warning_codes


def test_exposure_that_goes_with_treatment_makes_rows_count_equally():
    rng, n = np.random.default_rng(0), 8000
    data = pd.DataFrame({"x": rng.uniform(-2, 2, n), "a": rng.integers(0, 2, n)})
    data["days"] = np.where(data.a * (data.x.abs() > 1), 6, 1)
    data["y"] = rng.poisson(data.days * np.exp(0.5 * data.x**2 + 0.3 * data.a))
    spec = {"treatment": "a", "outcome": "y", "covariates": ["x"], "modifiers": [], "link": "log"}
    fitted = kit.fit(spec, data, exposure="days")
    assert fitted.summary["spec"]["exposure_weights"] == "equal"
    assert_near(kit.table(fitted), {"a": 0.3})
    assert kit.part(kit.fit(spec, data, exposure="days", exposure_weights="time"))["a"] > 0.5


KINDS = {
    "lags": ({"dropout": True}, {"lags": 1, "censoring": {"covariates": ["l", "w"]}}),
    "by time": ({"outcome": "total"}, FINAL | {"by_time": True}),
    "counts": ({"outcome": "count"}, {"lags": 1, "link": "log", "exposure": "days"}),
    "arms": ({"treatment": "arms"}, {"lags": 1, "treatment": ARMS}),
    "dose": ({"treatment": "quadratic"}, {"lags": 1, "treatment": DOSE, "degree": 2}),
}


@pytest.mark.parametrize("name", KINDS)
def test_streamed_stored_learned_and_reported(name, tmp_path, capfd):
    settings, keys = KINDS[name]
    _, data = draw(n=500, **settings)
    data.sample(frac=1, random_state=0).to_parquet(file := tmp_path / "d.parquet")
    fitted = kit.fit(spec := SPEC | keys | {"learners": "flexible"}, data)
    assert any(one["used"] for one in fitted.summary["learners"])
    pgest.fit(spec, file, memory_limit="1MB").save(out := tmp_path / "out")
    for method in ("sandwich", "onestep-full"):
        again = pgest.load(out).infer(method)
        pd.testing.assert_frame_equal(again, fitted.inference[method], atol=1e-7)
    assert kit.command(capfd, "report", out).status == 0
    assert (out / f"figure-{'time' if name == 'by time' else 'lag'}.svg").exists()
    run = kit.command(capfd, "predict", out, "--data", file, "--out", tmp_path / "p.csv", "--json")
    assert sum(json.loads(run.out)["recommended"].values()) == len(data)


@pytest.mark.parametrize("treatment", ["a", DOSE])
def test_learners_mend_two_wrong_models(treatment):
    _, data = draw(n=2000, wrong="propensity", treatment="binary" if treatment == "a" else "dose")
    data["y"] += data.w**2 + data.last_w**2
    spec = SPEC | {"treatment": treatment, "lags": 1, "modifiers": ["x"], "penalty": "none"}
    linear = kit.fit(spec, data)
    assert kit.part(linear)["a[lag 1]"] > 1.0 and "nonlinear-confounder" in linear.warning_codes
    assert_near(kit.table(kit.fit(spec, data, learners="flexible")), {"a": 1, "a[lag 1]": 0.8})


def test_pairs_across_a_gap_are_counted():
    _, data = draw(n=300)
    fitted = kit.fit(SPEC, data[(data.t != 1) | (data.id >= 40)], lags=1)
    assert fitted.warnings[fitted.warning_codes.index("pairs-across-gaps")].startswith("40 pairs")


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"lags": 1, "correlation": "ar1"}, "correlation: independence"),
        ({"lags": 1, "outcome_at": "last"}, "no lags"),
        ({"lags": 4}, "outcome at lag 4"),
        ({"lags": 1, "id": None}, "Set id"),
        ({"lags": 1, "discover": True}, "cannot take lags"),
        ({"by_time": True}, "outcome_at: last"),
        ({"degree": 2}, "type: dose"),
        ({"family": "binomial"}, "link: log"),
        ({"link": "log"}, "0 or more"),
        ({"link": "log", "inference": {"methods": "upos"}}, "not linear"),
        ({"treatment": DOSE, "degree": 2}, "too few values"),
        ({"treatment": DOSE, "propensity": {"value": 0.5}}, "no known probability"),
        ({"treatment": DOSE, "degree": 2, "estimand": "population"}, "whole distribution"),
        ({"treatment": "x", "covariates": ["l"], "lags": 1}, "ever changes"),
        ({"treatment": "w", "covariates": ["l"]}, "type: dose"),
        ({"treatment": "t", "time": None, "covariates": ["l"]}, "reference: ARM"),
    ],
)
def test_what_is_not_valid_is_refused_with_the_reason(keys, said):
    with pytest.raises(pgest.PgestError) as caught:
        kit.fit(SPEC | keys, draw(n=200)[1])
    assert said in f"{caught.value.cause} {caught.value.remedy}"


def sticky(n=8000, visits=5):
    """Treatment is kept to, and adds 1 at once and 2 at the next visit."""
    rng, frames, last = np.random.default_rng(0), [], 0
    for t in range(visits):
        x = rng.standard_normal(n)
        a = 1 * (rng.logistic(size=n) < 0.4 * x + 3 * last - 1.5)
        y = x + a + 2 * last + rng.standard_normal(n)
        frames.append(pd.DataFrame({"id": range(n), "t": t, "x": x, "a": a, "y": y}))
        last = a
    return pd.concat(frames, ignore_index=True)


PLAIN = SPEC | {"covariates": ["x"], "modifiers": []}


@pytest.mark.parametrize("lacking", ["rows", "outcomes", "alternate outcomes"])
def test_chance_gaps_do_not_hide_the_last_treatment(lacking):
    data = sticky()
    lost = np.random.default_rng(1).random(len(data)) < 0.25
    if lacking == "alternate outcomes":
        lost = data.t % 2 == 1
    data = data[~lost] if lacking == "rows" else data.assign(y=data.y.mask(lost))
    fitted = kit.fit(PLAIN, data, lags=1, missing="drop")
    assert_near(kit.table(fitted), {"a": 1, "a[lag 1]": 2})
    assert "follow-up-differs" not in fitted.warning_codes


def test_lags_need_the_later_outcomes_of_all_alike():
    data = sticky(2000)
    leaves = (data.y > 3).groupby(data.id).cumsum()
    kept = data[leaves == (data.y > 3)]
    assert "follow-up-differs" in kit.fit(PLAIN, kept, lags=1).warning_codes
    with pytest.raises(pgest.InputError, match="survived"):
        kit.fit(PLAIN, kept.assign(y=1 * (kept.y > 3)), lags=1, link="log")


@pytest.mark.parametrize("by_time", [False, True])
@pytest.mark.parametrize("layout", ["staggered", "uneven", "closing row", "untreated closing row"])
def test_the_sustained_effect_counts_each_subjects_decisions(layout, by_time):
    _, data = draw(outcome="pooled", n=600)
    spec = (
        SPEC
        | FINAL
        | {
            "by_time": by_time,
            "keep": "x",
            "modifiers": "x",
            "propensity": {"covariates": "x + l + w"},
        }
    )
    expected = kit.part(kit.fit(spec, data), "derived")["a[sustained]"]
    closing = data[data.t == 3].assign(t=4)
    data = {
        "staggered": data.assign(t=data.t + 2010 + data.id % 5),
        "uneven": data.assign(t=np.array([0, 2, 4, 8])[data.t]),
        "closing row": pd.concat([data, closing[["id", "t", "y"]]]),
        "untreated closing row": pd.concat([data, closing.assign(a=0)]),
    }[layout]
    assert kit.part(kit.fit(spec, data), "derived")["a[sustained]"] == pytest.approx(expected)


def test_a_lone_row_has_no_numbered_time():
    _, data = draw(outcome="total", n=300)
    data["t"] += data.id % 5
    fitted = kit.fit(SPEC | FINAL, data, by_time=True)
    own = data[data.id == 3]
    assert fitted.predict(own).effect.iloc[3] == fitted.predict(own)["effect[time 4]"].iloc[3]
    assert fitted.predict(own.tail(1)).effect.isna().all()


def test_the_sustained_term_does_not_depend_on_a_changing_candidates_origin():
    _, data = draw()
    here, moved = (kit.fit(SPEC, data.assign(l=data.l + by), lags=1) for by in (0, 140))
    rows = [kit.table(one, "onestep-full").loc["a[sustained]"] for one in (here, moved)]
    assert rows[0].std_error == pytest.approx(rows[1].std_error)


def test_a_level_with_no_events_and_an_arm_that_some_cannot_have():
    _, data = draw(outcome="count", treatment="arms")
    rare = data.id < 4
    data = data.assign(site=np.where(rare, "B", "A"), y=data.y * ~rare, a=data.a.mask(rare, "p"))
    spec = SPEC | {"covariates": "x + l + w + site", "modifiers": "x", "keep": "x"}
    fitted = kit.fit(spec, data, treatment=ARMS, link="log", exposure="days")
    assert {"outcome-separation", "nuisance-ridge"} <= set(fitted.warning_codes)
    assert_near(kit.table(fitted), {"a[q]": 0.2, "a[r]": -0.12})


def test_a_group_whose_dose_is_fixed_cannot_be_weighted():
    _, data = draw(treatment="dose")
    fitted = kit.fit(
        SPEC, data.assign(a=data.a * data.x), treatment=DOSE, modifiers=[], estimand="population"
    )
    assert "poor-overlap" in fitted.warning_codes


def test_init_offers_these_keys(tmp_path, capfd):
    _, data = draw(treatment="arms", outcome="total", n=200)
    data = data.assign(y=data.y.where(data.t == 3), a=data.a.replace("r", "usual care"))
    data.rename(columns={"t": "visit", "a": "arm"})[["id", "visit", "arm", "y", "x", "l"]].to_csv(
        file := tmp_path / "d.csv", index=False
    )
    assert kit.command(capfd, "init", file, "--out", spec := tmp_path / "s.yaml").status == 0
    stored = pgest.fit(spec).summary["spec"]
    assert (stored["outcome_at"], stored["treatment"]["reference"]) == ("last", "usual care")


def test_a_large_studys_shared_pass_gives_the_same_intervals(monkeypatch):
    _, data = draw()
    spec = SPEC | {"lags": 1, "inference": {"small_sample": "none"}}
    apart = kit.fit(spec, data).inference
    monkeypatch.setattr("pgest.engine.system.NEGLIGIBLE", 1)
    for method, table in kit.fit(spec, data).inference.items():
        pd.testing.assert_frame_equal(table, apart[method], atol=1e-9)
