"""Terms, lags, times and the row mask, against pandas and statsmodels."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline, CubicSpline

import pgest
from kit import PANEL, fit, panel, part

SPEC = PANEL | {"penalty": "none", "inference": {"methods": []}}
FRAME = panel(120, 5, keep=0.85).assign(g=lambda f: f.id % 3, w=lambda f: np.exp(f.x3))
STORED = fit(SPEC, FRAME, covariates=["ns(x1, df=3)"]).summary["data"]["designs"]["covariates"]
KNOTS = np.array(STORED["factors"][0][0]["basis"]["knots"])  # the tertiles and the ends, rounded


def earlier(frame, name, k=1):
    moved = frame.assign(time=frame.time + k).set_index(["id", "time"])[name]
    return moved.reindex(pd.MultiIndex.from_frame(frame[["id", "time"]])).to_numpy()


def effects(terms, frame=FRAME):
    return fit(SPEC, frame, covariates=terms).predict(frame).effect


BY_HAND = {
    "log(w) + I(x1**2)": [FRAME.x3, FRAME.x1**2],
    "x1*x2": [FRAME.x1, FRAME.x2, FRAME.x1 * FRAME.x2],
    "C(g)": [FRAME.g == 1, FRAME.g == 2],
    "C(g, ref=2)*x1": [(FRAME.g == g) * v for g in (1, 2) for v in (1, FRAME.x1)] + [FRAME.x1],
    "I(x1 > 0 & x2 < 1)": [(FRAME.x1 > 0) & (FRAME.x2 < 1)],
    "poly(x1, 3)": [FRAME.x1, FRAME.x1**2, FRAME.x1**3],
    "scale(x1) + center(x2)": [FRAME.x1, FRAME.x2],
    "ns(x1, df=3)": CubicSpline(KNOTS, np.eye(4), bc_type="natural")(FRAME.x1).T[1:],
    "bs(x1, df=5)": BSpline(np.pad(KNOTS, 3, "edge"), np.eye(6), 3)(FRAME.x1).T[1:],
    "lag(a, fill=0) + lag(y, 2, 1.5)": [
        np.nan_to_num(earlier(FRAME, "a")),
        np.nan_to_num(earlier(FRAME, "y", 2), nan=1.5),
    ],
}


@pytest.mark.parametrize("formula", BY_HAND)
def test_terms_span_the_columns_made_by_hand(formula):
    columns = {f"c{j}": np.array(values, dtype=float) for j, values in enumerate(BY_HAND[formula])}
    np.testing.assert_allclose(
        effects(formula), effects(list(columns), FRAME.assign(**columns)), atol=1e-6
    )


def test_every_dropped_row_is_counted_once_and_one_mask_serves_all_models():
    frame = FRAME.assign(
        x4=FRAME.x4.mask(FRAME.index % 10 == 0), x2=np.nan, before=earlier(FRAME, "x1")
    )
    fitted = fit(
        SPEC, frame, covariates=["lag(x1)"], propensity={"covariates": ["x4"]}, missing="drop"
    )
    whole, unreached = frame.dropna(subset=["x4", "before"]), frame.before.isna().sum()
    assert fitted.summary["data"]["dropped"] == {
        "no earlier visit for lag(x1)": unreached,
        "missing x4": len(frame) - len(whole) - unreached,
    }
    expected = fit(SPEC, whole, covariates=["before"], propensity={"covariates": ["x4"]})
    np.testing.assert_allclose(fitted.coefficients.estimate, expected.coefficients.estimate)


def test_what_a_step_means():
    spec = SPEC | {"covariates": ["x1", "lag(x1, fill=0)"], "correlation": "ar1"}
    by_time, visits = part(fit(spec, FRAME)), FRAME.groupby("id").cumcount()
    np.testing.assert_allclose(part(fit(spec, FRAME.assign(time=2001 + FRAME.time / 12))), by_time)
    jittered = FRAME.assign(
        time=30 * FRAME.time + np.random.default_rng(0).integers(-3, 4, len(FRAME))
    )
    np.testing.assert_allclose(
        part(fit(spec, jittered, time={"column": "time", "step": 30})), by_time
    )
    irregular = fit(spec, jittered)
    assert any("one step is one visit" in text for text in irregular.warnings)
    np.testing.assert_allclose(part(irregular), part(fit(spec, FRAME.assign(time=visits))))
    np.testing.assert_allclose(part(irregular), part(fit(spec, FRAME, time=None)))


WIDE = "*".join(f"I(x1 + {j})" for j in range(14))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"covariates": ["x1", "y"]}, "uses the outcome"),
        ({"covariates": ["x1:a"]}, "uses the treatment"),
        ({"covariates": ["x1^2"]}, r"I\(x\*\*2\)"),
        ({"covariates": ["log(x1)"]}, "undefined in row"),
        ({"covariates": ["I(__import__('os').getcwd())"]}, "The term"),
        ({"covariates": ["eval('1')"]}, "unknown function"),
        ({"covariates": ["C(x1)"]}, "more than 200 levels"),
        ({"covariates": [WIDE]}, "more than 2,000 terms"),
        ({"covariates": ["(" * 500 + "x1" + ")" * 500]}, "nested"),
        ({"lambda": {"n": 10**9}}, "lambda.n"),
        ({"inference": {"draws": 10**9}}, "inference.draws"),
        ({"censoring": {"covariates": ["x1"]}, "correlation": "ar1"}, "correlation: independence"),
        ({"weights": "w"}, "same in all its rows"),
        ({"availability": "g"}, "0 or 1"),
        ({"propensity": {"column": "w"}}, "between 0 and 1"),
        ({"model": "msm", "lambda": [1]}, "does not apply to model: msm"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_refusals(keys, words):
    with pytest.raises(pgest.InputError, match=words):
        fit(SPEC | {"covariates": ["x1"]} | keys, FRAME)


LAUGHS = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"a{j + 1}: &a{j + 1} [{', '.join([f'*a{j}'] * 9)}]\n" for j in range(12)
)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("outcome: y\noutcome: z", "repeats the key 'outcome', at line 2"),
        ("outcome: !!python/object/apply:os.getcwd []", "has the tag"),
        ("a: " + "[" * 100 + "]" * 100, "nested too deeply"),
        (LAUGHS, "too long"),
        ("# padding\n" * 200_000, "too large"),
        ("outcome: [y", "not valid YAML"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_spec_files(tmp_path, text, words):
    (tmp_path / "spec.yaml").write_text(text)
    with pytest.raises(pgest.InputError, match=words):
        pgest.fit(tmp_path / "spec.yaml")
