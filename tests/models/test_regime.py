"""`model: regime` against DTRreg, a literal version of its equations, and known truths."""

import json
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import root
from scipy.special import expit

import pgest
from kit import DATA, ROOT, command, fit, numerical_sandwich, part, simulated, table

sys.path.append(str(ROOT))

from studies.designs.stages import Choices, Stages
from studies.robustness.regimes import NeverTreated

QUICK = {"folds": 2, "lambda": {"n": 10}}
PLAIN = {"penalty": "none", "folds": 2}
BY_X = {"model": "regime", "id": "id", "time": "time", "outcome": "y", "covariates": ["x"]} | PLAIN


def value(fitted):
    return pd.DataFrame(fitted.summary["value"]).set_index("policy")


@pytest.fixture(scope="module")
def study():
    data, spec, _ = simulated("stages", n=800)
    return data, spec | QUICK, fit(spec | QUICK, data)


@pytest.mark.exact
def test_the_estimates_are_dtrregs_and_the_errors_are_stacked():
    peer = json.loads((DATA / "peers" / "regime.json").read_text())["fits"][0]
    wide = {"X": ["X1", "X2"], "A": ["A1", "A2"]}
    second = ["X", "lag(A)"]
    stages = {
        1: {"covariates": ["X", "w"], "propensity": ["X"]},
        2: {"covariates": [*second, "lag(X)", "w"], "modifiers": second, "propensity": second},
    }
    spec = {"model": "regime", "id": "id", "time": "stage", "treatment": "A", "outcome": "Y"}
    spec["data"] = {"path": str(DATA / "peers" / "regime.csv"), "wide": wide}
    rows = fit(spec | PLAIN, stages=stages).inference["sandwich"]
    assert list(rows.term) == [
        *("A[stage 1]", "A[stage 1]:X", "A[stage 1]:w"),
        *("A[stage 2]", "A[stage 2]:X", "A[stage 2]:lag(A)"),
    ]
    assert list(rows.estimate) == pytest.approx(list(peer["estimates"].values()), abs=1e-6)
    errors = peer["stacked_standard_errors_not_from_peer"].values()
    assert list(rows.std_error) == pytest.approx(list(errors), abs=1e-6)


@pytest.mark.exact
def test_three_stages_with_dropout_closed_stages_and_weights_match_a_literal_version():
    data, spec, _ = simulated("stages", n=900, J=3, candidates=2, smart=True, dropout=True)
    data["w"] = 1 + data.id % 3
    wide = {c: data.pivot(index="id", columns="time", values=c).to_numpy() for c in data}
    seen = np.isfinite(wide["a"])
    x, a, is_open = (np.nan_to_num(wide[name]) for name in ("x1", "a", "open"))
    y, w = wide["y"][:, 2], wide["w"][:, 0]
    stays = np.column_stack([seen[:, 1:], np.isfinite(y)])

    def scores(theta):
        stages, gamma = theta[:18].reshape(3, 3, 2), theta[18:]
        staying = np.where(seen, expit(gamma[0] + gamma[1] * x + gamma[2] * a), 1)
        left = seen * (stays - staying)
        found = [np.column_stack([(left * z).sum(axis=1) for z in (1, x, a)])]
        outcome = np.nan_to_num(y)
        for k in (2, 1, 0):
            b = np.column_stack([np.ones(len(y)), x[:, k]])
            blip, baseline, odds = stages[k] @ b.T
            surprise = is_open[:, k] * (a[:, k] - expit(odds))
            error = np.isfinite(y) * (outcome - a[:, k] * blip - baseline)
            error /= staying[:, k:].prod(axis=1)
            found += [
                b * one[:, None] for one in (surprise * error, is_open[:, k] * error, surprise)
            ]
            outcome = outcome + is_open[:, k] * (np.maximum(blip, 0) - a[:, k] * blip)
        return w[:, None] * np.hstack(found)

    solved = root(lambda theta: scores(theta).mean(axis=0), np.zeros(21), method="lm", tol=1e-13).x
    at = [0, 1, 6, 7, 12, 13]
    keys = {"covariates": ["x1"], "modifiers": ["x1"], "propensity": {"covariates": ["x1"]}}
    rows = table(fit(spec | keys | PLAIN, data, weights="w"), small_sample="none")
    assert list(rows.estimate) == pytest.approx(solved[at], abs=1e-6)
    errors = np.sqrt(np.diag(numerical_sandwich(scores, solved)))[at]
    assert list(rows.std_error) == pytest.approx(errors, rel=1e-5)


def test_three_stages_find_the_truth_where_the_last_blip_holds_the_second_treatment():
    data, spec, truth = simulated("stages", n=12_000, J=3)
    fitted = fit(spec | QUICK, data)
    rows = fitted.inference["onestep-full"].set_index("term")
    assert set(rows.index[rows.selected]) == set(truth)
    assert all(abs(rows.estimate[t] - truth[t]) < 3.5 * rows.std_error[t] for t in truth)
    own = value(fitted).loc["the regime"]
    assert abs(own.value - 1) < 3 * own.std_error < 0.25


@pytest.mark.parametrize("dropout", [False, True])
def test_a_fixed_policys_value_is_right(dropout):
    design = Stages(n=10_000, dropout=dropout)
    data = design.draw(np.random.default_rng(1))
    found = value(fit(design.spec() | PLAIN, data))
    never = found.loc["never treat"]
    assert abs(never.value - NeverTreated().exact(design)) < 3 * never.std_error < 0.2
    if not dropout:
        assert found.value["usual care"] == pytest.approx(data.y.mean())
        assert found.std_error["usual care"] == pytest.approx(data.y.std(ddof=0) / 100)


def test_three_arms():
    data = Choices(n=8000).draw(np.random.default_rng(1))
    fitted = fit(BY_X, data, treatment={"column": "a", "reference": "p"})
    truth = {
        "a[q, stage 1]": 0.5,
        "a[q, stage 1]:x": 1,
        "a[r, stage 1]": 0.3,
        "a[r, stage 2]:x": -1,
    }
    assert part(fitted)[list(truth)].to_dict() == pytest.approx(truth, abs=0.15)
    assert value(fitted).value["the regime"] == pytest.approx(1, abs=0.15)
    new = pd.DataFrame({"time": [1, 2, 2], "x": [2, -2, 1]})
    assert list(fitted.predict(new).recommended) == ["q", "r", "q"]


def test_a_quadratic_dose_and_its_printed_rule():
    data = Choices("dose", n=8000).draw(np.random.default_rng(1))
    fitted = fit(BY_X, data, treatment={"column": "a", "type": "dose"}, degree=2)
    truth = {"a[stage 1]": 1, "a^2[stage 1]": -0.25, "a[stage 1]:x": 0.5}
    assert part(fitted)[list(truth)].to_dict() == pytest.approx(truth, rel=0.25)
    assert value(fitted).value["the regime"] == pytest.approx(1, abs=0.15)
    text = fitted.summary["rules"]["1"]
    assert text.endswith("but at least 0 and at most 4")
    new = pd.DataFrame({"time": 1, "x": [-9, -1, 0.5, 9]})
    by_hand = new.eval(text.removeprefix("give the dose ").partition(",")[0]).clip(0, 4)
    assert list(fitted.predict(new).recommended) == pytest.approx(list(by_hand), abs=0.01)


def test_each_stage_has_its_own_arms(study):
    data, spec, plain = study
    names = np.array([["drug", "therapy"], ["wait", "switch"]])
    named = data.assign(a=names[data.time - 1, data.a])
    fitted = fit(spec, named, treatment={"column": "a", "reference": "wait"})
    assert part(fitted)["a[therapy, stage 1]:x1"] == pytest.approx(part(plain)["a[stage 1]:x1"])
    assert part(fitted)["a[switch, stage 2]:x1"] == pytest.approx(part(plain)["a[stage 2]:x1"])
    assert value(fitted).value["drug, then wait"] == pytest.approx(
        value(plain).value["never treat"]
    )
    assert fitted.summary["rules"]["2"].startswith("give switch if ")


@pytest.mark.parametrize("shift", [1, 2])
def test_groups_with_their_own_arms_are_refused(study, shift):
    data, spec, _ = study
    own = data.assign(a=np.where(data.time == 2, data.a + shift * (data.x3 > 0), data.a))
    with pytest.raises(pgest.EstimationError, match=r"At stage 2: The arms .* own options"):
        fit(spec, own, treatment={"column": "a", "reference": 0}, covariates=["I(x3 > 0)"])


def test_the_printed_rules_are_those_of_predict(study):
    data, _, fitted = study
    known = data.assign(last=data.groupby("id").a.shift())
    for stage, rule in fitted.summary["rules"].items():
        own = data.time == int(stage)
        by_hand = known[own].eval(rule.removeprefix("treat if ").replace("lag(a)", "last"))
        assert list(fitted.predict(data).recommended[own]) == list(1 * by_hand)


def test_a_patient_part_way_through(study):
    _, spec, _ = study
    spec = spec | PLAIN | {"modifiers": ["x1", "lag(a, fill=0)"], "covariates": []}
    fitted = fit(spec, study[0])
    psi = part(fitted)
    new = pd.DataFrame({"id": [1, 1, 2, 3], "time": [1, 2, 1, 2], "x1": 0.5, "a": [1, *[None] * 3]})
    with pytest.warns(pgest.PgestWarning, match="At stage 2: 1 rows lack a value or an earlier"):
        found = fitted.predict(new)
    first, second = psi[:2] @ [1, 0.5], psi[2:] @ [1, 0.5, 1]
    assert list(found.effect) == pytest.approx([first, second, first, np.nan], nan_ok=True)
    assert list(found.stage) == ["1", "2", "1", "2"]
    with pytest.raises(pgest.InputError, match="telling each row's stage"):
        fitted.predict(new.drop(columns="time"))


def test_a_term_that_is_constant_at_a_stage_is_left_out_with_a_note(study):
    assert "at stage 1, as having no values" in study[2].summary["notes"][2]
    assert "lag(a), lag(x1)" in study[2].summary["notes"][2]
    assert not study[2].warnings


def test_only_earlier_stages_are_widened_and_more_so_at_a_tie():
    def widening(later):
        data, spec, _ = simulated("stages", n=4000, later=later)
        rows = fit(spec | PLAIN, data).inference["sandwich"].set_index("term")
        return (rows.upper - rows.lower) / (2 * 1.959964 * rows.std_error) - 1

    regular, tied = widening("regular"), widening("nearly-tied")
    assert abs(tied["a[stage 2]"]) < 1e-5
    assert 0 < regular["a[stage 1]"] < 0.05 < tied["a[stage 1]"] < 0.5


def test_minimizing_mirrors_maximizing_whatever_the_order_of_the_rows(study):
    data, spec, plain = study
    mirrored = fit(spec, data.assign(y=-data.y).sample(frac=1, random_state=1), goal="minimize")
    own, theirs = (one.inference["onestep-full"] for one in (mirrored, plain))
    assert list(own.lower) == pytest.approx(list(-theirs.upper))
    assert list(value(mirrored).lower) == pytest.approx(list(-value(plain).upper))


@pytest.mark.parametrize("layout", ["every row", "a follow-up row", "a sum", "dates"])
def test_layouts_of_one_study_agree(study, layout):
    data, spec, plain = study
    final = data.groupby("id").y.transform("last")
    if layout == "every row":
        data = data.assign(y=final)
    elif layout == "a follow-up row":
        follow_up = data.loc[data.time == 2, ["id", "y"]].assign(time=3)
        data = pd.concat([data.assign(y=np.nan), follow_up])
    elif layout == "a sum":
        data, spec = (
            data.assign(y=data.y.fillna(2) - 2 * (data.time - 1)),
            spec | {"outcome_at": "sum"},
        )
    else:
        days = data.id + data.time * (30 + data.id % 7)
        data = data.assign(time=pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D"))
    assert part(fit(spec, data)).to_dict() == pytest.approx(part(plain).to_dict())


def test_an_earlier_part_of_a_sum_adds_no_noise_to_a_later_stage(study):
    data, spec, plain = study
    summed = fit(spec, data.assign(y=data.y.fillna(100 * (data.id % 2))), outcome_at="sum")
    assert part(summed).filter(like="stage 2").to_dict() == pytest.approx(
        part(plain).filter(like="stage 2").to_dict()
    )
    assert value(summed).value["usual care"] == pytest.approx(data.y.mean() + 50)


def test_a_subject_who_finishes_early_informs_only_the_first_stage():
    data, spec, _ = simulated("stages", n=600, smart=True)
    short = data.assign(y=data.groupby("id").y.transform("last")).query("open == 1")
    without = fit(spec | PLAIN, short, availability=None)
    assert part(without).to_dict() == pytest.approx(part(fit(spec | PLAIN, data)).to_dict())


def test_a_propensity_model_that_lacks_the_earlier_treatment_is_warned_of():
    data, spec, _ = simulated("stages", n=3000)
    spec |= PLAIN | {"covariates": ["x1"], "modifiers": ["x1"]}
    assert not fit(spec, data).warnings
    (said,) = fit(spec, data, propensity={"covariates": ["x1"]}).warnings
    assert said.startswith("At stage 2: The propensity model misses [a = 1 at stage 1]")


def test_a_saved_fit_with_learners_gives_the_same_intervals_and_a_report(tmp_path, capfd):
    data, spec, _ = simulated("stages", n=600, dropout=True)
    data.assign(y=data.y + data.x2**2).to_csv(path := tmp_path / "data.csv", index=False)
    fitted = fit(spec | QUICK, path, learners={"outcome": "flexible"})
    assert {"model": "outcome at stage 2", "used": True}.items() <= (
        fitted.summary["learners"][-1].items()
    )
    fitted.save(tmp_path / "out")
    again = pgest.load(tmp_path / "out", jobs=1).infer("onestep-full")
    assert list(again.lower) == pytest.approx(list(fitted.inference["onestep-full"].lower))
    assert command(capfd, "report", tmp_path / "out").status == 0
    page = (tmp_path / "out" / "report.html").read_text()
    assert "At stage 2, treatment was modelled" in page and "The effect by stage" in page


def test_the_bootstrap_and_split_agree_with_the_sandwich(study):
    data, spec, _ = study
    fitted = fit(spec | PLAIN, data, modifiers=["x1"])
    errors = table(fitted).std_error
    with pytest.warns(pgest.PgestWarning, match="draws"):
        drawn = table(fitted, "bootstrap", draws=40).std_error
    assert list(drawn) == pytest.approx(list(errors), rel=0.35)
    assert list(table(fitted, "split").std_error) == pytest.approx(list(errors * 2**0.5), rel=0.2)


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"stages": {7: {"modifiers": []}}}, "stages has '7', which is no stage"),
        ({"family": "binomial"}, "a regime compares means"),
        ({"inference": {"methods": ["upos"]}}, "does not apply to model: regime"),
    ],
)
def test_a_faulty_spec_is_refused(study, keys, said):
    with pytest.raises(pgest.InputError, match=said):
        fit(study[1] | keys, study[0])
