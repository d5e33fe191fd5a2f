"""Imputation against known truths, and pooling against Rubin's rules written out."""

import re
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pgest
from kit import PANEL, ROOT, command, fit, panel, part, simulated
from pgest.caveats import collected
from pgest.data.opening import open_data
from pgest.data.parts import gathered
from pgest.imputation.completed import complete
from pgest.numerics.rubin import pooled_p_value
from pgest.spec.load import load_spec

sys.path.append(str(ROOT))

from studies.designs.gaps import Gaps

SPEC = PANEL | {"covariates": ["x1", "x2", "x3"], "lambda": {"n": 10}}
IMPUTE = {"missing": "impute", "imputations": 3}


def with_gaps(frame, *names, share=0.2, seed=0):
    rng = np.random.default_rng(seed)
    return frame.assign(**{n: frame[n].mask(rng.random(len(frame)) < share) for n in names})


def stacked(frame, count=4, name=".imp"):
    """The original as set 0, and sets whose x1 is drawn around the true one."""
    rng, original = np.random.default_rng(1), with_gaps(frame, "x1")
    sets = [
        original.assign(x1=original.x1.fillna(frame.x1 + rng.standard_normal(len(frame))))
        for _ in range(count)
    ]
    return pd.concat([one.assign(**{name: m}) for m, one in enumerate([original, *sets])]), sets


def completed(spec, frame, *names):
    """For each imputation, the named variables on the analysed rows."""
    with collected():
        problems = complete(*open_data(load_spec(spec), frame), None, None).problems
    return [
        gathered(p.sample, lambda b: tuple(b.panel.variables[n] for n in names)) for p in problems
    ]


def rows_of(fitted, method="sandwich"):
    table = fitted.inference[method]
    summaries, table.attrs = pd.DataFrame(table.attrs["summaries"]), {}
    return pd.concat([table, summaries.dropna(axis=1, how="all")]).set_index("term")


@pytest.mark.exact
@pytest.mark.parametrize("keys", [{"penalty": "none"}, {"model": "msm", "family": "binomial"}])
def test_pooling_is_by_rubins_rules(keys):
    frame, spec = panel(300, 1), PANEL | {"covariates": ["x1", "x2"]} | keys
    spec["inference"] = {"small_sample": "none"}  # so that the complete data's are n − k
    if "family" in keys:
        frame["y"] = 1 * (frame.y > 3)
    data, sets = stacked(frame)
    pooled, each = rows_of(fit(spec, data, imputed=".imp")), [rows_of(fit(spec, s)) for s in sets]
    complete_dof = 300 - (3 if "penalty" in keys else 1)
    assert len(pooled) > 4
    for term, row in pooled.iterrows():
        link = {"identity": float, "log": np.log, "logit": lambda p: np.log(p / (1 - p))}[row.scale]
        q = np.array([link(one.estimate[term]) for one in each])
        within, between = np.mean([one.std_error[term] ** 2 for one in each]), q.var(ddof=1)
        total = within + 1.25 * between
        old = 3 * (1 + within / (1.25 * between)) ** 2
        observed = (complete_dof + 1) / (complete_dof + 3) * complete_dof * within / total
        dof, increase = old * observed / (old + observed), 1.25 * between / within
        upper = q.mean() + stats.t.ppf(0.975, dof) * total**0.5
        expected = [q.mean(), total**0.5, upper, dof, (increase + 2 / (dof + 3)) / (increase + 1)]
        found = [link(row.estimate), row.std_error, link(row.upper), row.df, row.fmi]
        assert found == pytest.approx(expected, abs=1e-8, rel=1e-8)


def test_tests_that_agree_pool_to_their_own_p_value():
    assert pooled_p_value(np.full(5, 0.03), 4) == pytest.approx(0.03, rel=1e-4)
    assert pooled_p_value(np.array([0.001, 0.03, 0.3]), 4) > 0.03


@pytest.mark.parametrize("how", ["impute", "stacked"])
def test_with_nothing_missing_it_is_the_plain_fit(how):
    plain = fit(SPEC, frame := panel(100))
    if how == "impute":
        same = fit(SPEC | IMPUTE, frame)
    else:
        same = fit(SPEC, pd.concat([frame.assign(m=1), frame.assign(m=2)]), imputed="m")
    assert same.coefficients.equals(plain.coefficients)
    assert same.inference["onestep-full"].equals(plain.inference["onestep-full"])
    assert "imputation" not in same.summary


@pytest.mark.parametrize("design", [Gaps(8000), Gaps(8000, 1, "site"), Gaps(2500, 4)], ids=str)
def test_imputation_removes_the_bias_of_complete_cases(design):
    fitted = fit(design.spec() | IMPUTE, design.draw(np.random.default_rng(1)))
    dropping = pd.DataFrame(fitted.inference["onestep-full"].attrs["complete_rows"])
    assert fitted.selected == ["x", "site"]
    assert list(part(fitted)[["a", "a:x"]]) == pytest.approx([1, 1], abs=0.09)
    assert (dropping.estimate[:2] < 0.91).all()


def test_what_is_imputed_suits_the_terms():
    frame = panel(150).assign(
        dose=lambda f: np.exp(2 * f.x3), site=lambda f: "s" + (f.id % 3).astype(str)
    )
    frame = with_gaps(frame, "x1", "dose", "site")
    frame.loc[frame.id < 20, "site"] = None
    spec = PANEL | IMPUTE | {"covariates": ["x1", "lag(x1, fill=0)", "log(dose)", "site"]}
    first, second, _ = completed(spec, frame, "x1", "lag(x1, 1, 0)", "log(dose)", "site")
    x, lagged, logs, site = (values.reshape(150, 4) for values in first)
    assert (lagged[:, 1:] == x[:, :-1]).all() and (site == site[:, :1]).all()
    assert (site[20:, 0] == np.arange(20, 150) % 3).mean() > 0.98
    assert np.isfinite(logs).all()
    assert ((first[0] == second[0]) == frame.x1.notna()).all()


def test_other_visits_inform_a_value():
    frame = panel(200).assign(slow=lambda f: np.sin(f.id) + f.x4 / 10)
    gaps = with_gaps(frame, "slow")
    ((found,), *_) = completed(PANEL | IMPUTE | {"covariates": ["x1", "slow"]}, gaps, "slow")
    assert (found - frame.slow)[gaps.slow.isna()].std() < 0.25


def test_the_treatment_and_the_outcome_are_never_imputed():
    frame = with_gaps(panel(150), "x1", "a", "y", share=0.1)
    fitted = fit(SPEC | IMPUTE, frame)
    assert fitted.summary["n_rows"] == len(frame.dropna(subset=["a", "y"]))
    assert [one["column"] for one in fitted.summary["imputation"]["missing"]] == ["x1"]
    assert "rows-dropped" in fitted.warning_codes


def test_a_stage_gets_no_value_that_was_measured_after_it():
    data, spec, _ = simulated("stages", n=300)
    data = with_gaps(data.assign(x3=data.x3.where(data.time == 2)), "x3")
    fitted = fit(spec | IMPUTE, data, penalty="none", folds=2)
    assert "a[stage 2]:x3" in part(fitted) and "a[stage 1]:x3" not in part(fitted)


def test_a_curve_of_an_imputed_column_is_warned_of():
    fitted = fit(SPEC | IMPUTE, with_gaps(panel(100), "x1"), covariates=["x1*x2", "I(x3**2)"])
    (said,) = (text for text in fitted.warnings if "linear within each arm" in text)
    assert "x1:x2" in said and "x3" not in said


def test_order_workers_and_the_folder(tmp_path, capfd):
    frame = with_gaps(panel(150), "x1", "x2")
    frame.to_csv(path := tmp_path / "data.csv", index=False)
    fitted = fit(SPEC | IMPUTE, path)
    shuffled = pgest.fit(
        SPEC | IMPUTE,
        frame.sample(frac=1, random_state=1),
        jobs=2,
    )
    assert list(shuffled.coefficients.estimate) == pytest.approx(list(fitted.coefficients.estimate))
    fitted.save(out := tmp_path / "out")
    again = pgest.load(out, jobs=1).infer("onestep-full")
    assert list(again.upper) == pytest.approx(list(fitted.inference["onestep-full"].upper))
    at_zero = fitted.predict(pd.DataFrame({"x1": [0], "x2": [0], "x3": [0]}), "onestep-full")
    assert at_zero.upper[0] == pytest.approx(again.upper[0], abs=1e-3)
    assert command(capfd, "report", out).status == 0
    page = (out / "report.html").read_text()
    assert all(text in page for text in ("What was missing", "complete-case", "chained equations"))
    text = "".join(file.read_text() for file in out.iterdir() if file.suffix in (".json", ".csv"))
    stored = np.array(re.findall(r"-?\d+\.\d+", text), dtype=float)
    drawn = np.concatenate([x[frame.x1.isna()] for (x,) in completed(SPEC | IMPUTE, frame, "x1")])
    assert np.abs(stored[:, None] - drawn).min() > 1e-10


@pytest.mark.parametrize(
    ("design", "keys", "column"),
    [
        ("feedback", {"correlation": "independence", "lags": 1}, None),
        ("bian", {"folds": 2}, "x1"),
        ("stages", {"folds": 2}, "x1"),
        ("ninomiya-gaussian", {}, None),
        ("time-varying", {}, None),
        ("survival", {}, None),
        ("initiation", {}, None),
    ],
)
def test_every_model_is_near_its_fit_to_the_whole_data(design, keys, column):
    data, spec, _ = simulated(design, n=500)
    column = column or next(name for name in spec["covariates"] if name in data and name != "y")
    whole = fit(spec | keys, data)
    pooled = fit(spec | keys | IMPUTE, with_gaps(data, column, share=0.03))
    method = "onestep-full" if "onestep-full" in whole.inference else "sandwich"
    ours, theirs = rows_of(pooled, method), rows_of(whole, method)
    assert pooled.summary["imputation"]["imputations"] == 3 and list(ours.index) == list(
        theirs.index
    )
    is_plain = theirs.scale == "identity"
    assert ((ours.estimate - theirs.estimate).abs() <= 1.5 * theirs.std_error)[is_plain].all()
    assert ("value" in pooled.summary) == ("value" in whole.summary)


def test_statas_short_style_and_a_wide_file():
    frame = panel(80, 2).assign(_mi_id=range(160))
    data, _ = stacked(frame, 2, "_mi_m")
    expected = fit(SPEC, data, imputed="_mi_m")
    lacking = data._mi_id.isin(data._mi_id[data.x1.isna()])
    short = fit(SPEC, data[(data._mi_m == 0) | lacking], imputed="_mi_m")
    wide = data.pivot(index=["_mi_m", "id"], columns="time", values=["a", "y", "x1", "x2", "x3"])
    layout = {name: f"{name}_{{time}}" for name in wide.columns.levels[0]}
    wide.columns = [f"{name}_{time}" for name, time in wide.columns]
    across = fit(SPEC | {"data": {"wide": layout}}, wide.reset_index(), imputed="_mi_m")
    for other in (short, across):
        assert list(part(other)) == pytest.approx(list(part(expected)))
    assert expected.summary["imputation"]["missing"][0]["missing"] == data.x1.isna().sum()
    with pytest.raises(pgest.InputError, match="each must have them all"):
        fit(SPEC, data[:-1], imputed="_mi_m")


def test_what_cannot_be_pooled_is_refused():
    fitted = fit(SPEC | IMPUTE, frame := with_gaps(panel(100), "x1"))
    for method in ("upos", "bootstrap", "simultaneous", "split"):
        with pytest.raises(pgest.InputError, match="Rubin's rules cannot pool"):
            fitted.infer(method)
    for run in (fitted.calibrate, fitted.sensitivity):
        with pytest.raises(pgest.InputError, match="take the imputed values for observed"):
            run()
    with pytest.raises(pgest.InputError, match="other terms in each imputation"):
        fit(SPEC | IMPUTE, frame, discover=True)
