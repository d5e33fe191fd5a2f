"""Each warning and refusal speaks when it should, and an ordinary panel draws none."""

import numpy as np
import pandas as pd
import pytest

from kit import SPEC, fit, panel, part
from pgest import EstimationError, InputError
from pgest.simulation.designs import find_design


def simulated(name, seed=0, **parameters):
    design = find_design(name)
    made = design.generate(design.parameters(**parameters), np.random.default_rng(seed))
    return made.spec, pd.DataFrame(made.columns)


def warned(fitted, words):
    return [text for text in fitted.warnings if words in text]


@pytest.mark.parametrize("correlation", ["independence", "exchangeable", "ar1", "unstructured"])
def test_an_ordinary_panel_draws_no_warning(correlation):
    assert fit(SPEC, panel(), correlation=correlation).warnings == []


def test_overlap_and_balance_match_a_computation_by_hand():
    frame = panel()
    frame["p"] = 1 / (1 + np.exp(-0.3 * frame.x1))
    found = fit(SPEC, frame, propensity={"column": "p"}).summary["diagnostics"]
    treated, untreated = frame[frame.a == 1], frame[frame.a == 0]
    w = 1 - treated.p
    size = found["overlap"]["effective_sample_size"]["treated"]
    assert size == pytest.approx(w.sum() ** 2 / (w**2).sum())
    assert 0.9 * frame.p.min() < found["overlap"]["min"] < frame.p.min()
    assert sum(found["overlap"]["histogram"]["treated"]) == len(treated)
    after = np.average(treated.x2, weights=w) - np.average(untreated.x2, weights=untreated.p)
    before = treated.x2.mean() - untreated.x2.mean()
    assert found["balance"]["after"][1] == pytest.approx(after / frame.x2.std(ddof=0))
    assert found["balance"]["before"][1] == pytest.approx(before / frame.x2.std(ddof=0))


def test_poor_overlap():
    frame = panel()
    frame["a"] = (np.random.default_rng(1).logistic(size=len(frame)) < 8 * frame.x3).astype(int)
    assert warned(fit(SPEC, frame), "Overlap is poor")


def test_imbalance_names_the_confounder_that_the_propensity_left_out():
    (text,) = warned(fit(SPEC, panel(), propensity={"covariates": ["x2"]}), "out of balance")
    assert "x1" in text


def test_modifier_with_almost_no_treated_rows():
    frame = panel()
    frame["x4"] = ((frame.a == 0) & (frame.index % 5 == 0)).astype(int)
    spec = SPEC | {"propensity": {"covariates": ["x1", "x2"]}}
    with pytest.raises(EstimationError, match="'a:x4'"):
        fit(spec, frame, keep=["x4"])
    assert warned(fit(spec, frame), "set aside: x4 (0 treated)")
    frame.loc[frame.index[frame.a == 1][[0, -1]], "x4"] = 1
    assert warned(fit(spec, frame), "Too few subjects inform x4 (2 treated)")
    frame["x4"] *= (frame.a == 1) | (frame.id < 20)
    assert warned(fit(spec, frame), "set aside: x4 (2 treated)")


def test_few_subjects():
    assert warned(fit(SPEC, panel(15, 20)), "few subjects")


def test_influential_subject():
    frame = panel()
    frame.loc[(frame.id == 7) & (frame.time == 0), "y"] += 100
    assert warned(fit(SPEC, frame), "influential")


@pytest.mark.parametrize(("grid", "end"), [([0.01, 0.005], "largest"), ([9, 0.45], "smallest")])
def test_choice_at_the_end_of_a_grid(grid, end):
    assert warned(fit(SPEC, panel(), **{"lambda": grid}), f"is the {end} on the grid")


def test_raw_units_that_hide_a_modifier():
    frame = panel()
    fitted = fit(SPEC, frame.assign(x1=1e4 * frame.x1), standardize=False, **{"lambda": [0.1]})
    assert warned(fitted, "coefficient of x1 is under 0.001")


def test_correlation_without_pairs():
    assert warned(fit(SPEC, panel(600, 1), correlation="exchangeable"), "acts as independence")


def test_correlation_that_is_not_positive_definite():
    frame = panel(200, 6)
    frame = frame[(frame.time < 2) | (frame.id < 4)]
    frame["y"] += 6 * (frame.id < 4) * (frame.id - 1.5)
    with pytest.raises(EstimationError, match="not positive definite"):
        fit(SPEC, frame, correlation="unstructured")


def test_too_many_occasions_for_unstructured():
    with pytest.raises(InputError, match="100 occasions"):
        fit(SPEC, panel(20, 100), correlation="unstructured")


@pytest.mark.parametrize(
    ("column", "words"),
    [("2 * y + 1", "exact function"), ("1 - a", "'a' is collinear with 'x4'")],
)
def test_outcome_or_treatment_under_another_name(column, words):
    frame = panel()
    with pytest.raises(EstimationError, match=words):
        fit(SPEC, frame.assign(x4=frame.eval(column)), modifiers=[], propensity={"value": 0.5})


def test_more_unpenalized_terms_than_rows():
    names = [f"x{j + 1}" for j in range(30)]
    with pytest.raises(EstimationError, match="cannot identify"):
        fit(SPEC, panel(10, 2, width=30), covariates=names, propensity={"value": 0.5})


def test_feedback_biases_full_weighting_and_is_warned_of():
    spec, frame = simulated("feedback", n=20_000)
    full, sequential = fit(spec, frame, weighting="full"), fit(spec, frame)
    assert warned(full, "weighting: sequential")
    biased, right = (f.inference["sandwich"].iloc[1] for f in (full, sequential))
    assert biased.upper < 0.5
    assert abs(right.estimate - 0.5) < 3 * right.std_error


def test_censoring_weights_remove_the_bias_of_dropout():
    spec, frame = simulated("dropout", n=20_000)
    weighted = fit(spec, frame).inference["sandwich"].iloc[0]
    naive = fit(spec, frame, censoring=None, missing="drop").inference["sandwich"].iloc[0]
    assert abs(weighted.estimate - 1) < 3 * weighted.std_error
    assert abs(naive.estimate - 1) > 6 * naive.std_error


def test_micro_randomized_trial_recovers_its_effect():
    table = fit(*simulated("micro-randomized", n=2000)).inference["sandwich"]
    assert (abs(table.estimate - [0.5, 0.3]) < 3 * table.std_error).all()
    assert (table.std_error < 0.03).all()


def test_comparison_recommends_the_true_correlation():
    frame = panel(500, 5)
    assert fit(SPEC, frame, compare_correlations=True).summary["recommended_correlation"] == (
        "exchangeable"
    )
    frame["id"] = frame.groupby("time").id.transform(np.random.default_rng(2).permutation)
    assert fit(SPEC, frame, compare_correlations=True).summary["recommended_correlation"] == (
        "independence"
    )


def test_a_much_shrunken_modifier_is_named():
    frame = panel(slopes=(3, 0.6))
    fitted = fit(SPEC, frame, penalty="lasso", **{"lambda": [0.2]})
    shares = part(fitted) / part(fit(SPEC, frame, modifiers=fitted.selected, penalty="none"))
    assert 0 < shares["a:x2"] < 0.75 < shares["a:x1"]
    assert any("shrinks x2 by over a quarter" in text for text in fitted.warnings)
