"""The flow and the table by arm, against pandas, and what that table withholds."""

import json

import numpy as np
import pandas as pd
import pytest

import pgest
from kit import PANEL, fit, panel, simulated
from pgest.engine.record import FitRecord
from pgest.report.people import characteristics_table, flow_table

QUICK = {"modifiers": [], "inference": {"methods": []}}
POINT = {"treatment": "a", "outcome": "y", "covariates": ["x1", "flag", "site"]} | QUICK


@pytest.fixture
def frame():
    frame, rng = panel(120), np.random.default_rng(5)
    frame["flag"] = 1 * (rng.random(len(frame)) < 0.3)
    frame["site"] = rng.choice(
        ["east", "north", "west", "south"], len(frame), p=[0.4, 0.3, 0.2, 0.1]
    )
    return frame


def shown(fitted, table=characteristics_table):
    return {name: cells for name, *cells in table(FitRecord.from_json(fitted.summary)).rows}


def numbers(cells):
    """Each arm's two numbers."""
    return np.array(
        [[word.strip("(%)").replace(",", "") for word in c.split()] for c in cells], float
    )


def assert_describes(rows, frame, column="x1", name=None):
    expected = frame.groupby("a")[column].agg(["mean", "std"])
    np.testing.assert_allclose(numbers(rows[name or column]), expected, atol=0.0051)


def counts(frame):
    return [f"{count:,}" for count in frame.groupby("a").size()]


def test_means_counts_and_levels(frame):
    rows = shown(fit(POINT, frame))
    assert rows["Subjects"] == counts(frame)
    assert_describes(rows, frame)
    for name, has in (("flag", frame.flag == 1), ("site: west", frame.site == "west")):
        expected = has.groupby(frame.a).agg(["sum", "mean"]) * [1, 100]
        np.testing.assert_allclose(numbers(rows[name]), expected, atol=0.051)


def test_weights_move_the_means_and_not_the_counts(frame):
    frame["w"] = np.exp(frame.x1)
    rows = shown(fit(POINT, frame, weights="w"))
    expected = [
        [np.average(own.x1, weights=own.w), np.cov(own.x1, aweights=own.w) ** 0.5]
        for _, own in frame.groupby("a")
    ]
    np.testing.assert_allclose(numbers(rows["x1"]), expected, atol=0.0051)
    assert numbers(rows["flag"])[:, 0].tolist() == frame.groupby("a").flag.sum().tolist()


def test_a_panel_counts_rows_unless_nobody_changes_arm(frame):
    rows = shown(fit(POINT | PANEL, frame))
    assert rows["Rows"] == counts(frame)
    assert_describes(rows, frame)
    frame["a"] = frame.groupby("id").a.transform("first")
    rows = shown(fit(POINT | PANEL, frame.sample(frac=1, random_state=0)))
    assert rows["Subjects"] == counts(first := frame[frame.time == 0])
    assert_describes(rows, first)


def test_a_regime_is_described_at_its_first_stage(frame):
    keys = {"model": "regime", "outcome_at": "sum", "covariates": ["x1"]}
    rows = shown(fit(POINT | PANEL | keys, frame[frame.time < 2]))
    assert rows["Subjects"] == counts(first := frame[frame.time == 0])
    assert_describes(rows, first)


def test_initiation_counts_the_rows_up_to_the_start():
    frame, spec, _ = simulated("initiation", n=300)
    rows = shown(fit(spec, frame, inference={"methods": []}))
    at_risk = frame[(frame.groupby("id").a.cumsum() == frame.a) & frame.y.notna()]
    assert rows["Rows"] == counts(at_risk)
    assert_describes(rows, at_risk, "l")


def test_blocks_change_nothing():
    frame = panel(40_000, 2).assign(flag=lambda f: 1 * (f.index % 20_000 < 2))
    spec = POINT | PANEL | {"covariates": ["x1", "flag"]}
    frame.loc[frame.flag == 1, "a"] = [0, 1] * 4  # four subjects, far apart
    rows = shown(pgest.fit(spec, frame, jobs=2))
    assert_describes(rows, frame)
    assert rows["flag"] == ["–", "–"]


def test_the_flow_adds_up(frame):
    frame.loc[frame.id < 3, "y"] = np.nan
    frame.loc[frame.index % 12 == 0, "x1"] = np.nan
    fitted = fit(POINT | PANEL, frame, missing="drop", labels={"x1": "pulse"})
    kept = frame.dropna()
    assert shown(fitted, flow_table) == {
        "In the DataFrame": ["480", "120"],
        "Left out: missing y": [str(frame.y.isna().sum()), ""],
        "Left out: missing pulse": [str((frame.x1.isna() & frame.y.notna()).sum()), ""],
        "Left with no row": ["", "3"],
        "Analysed": [str(len(kept)), str(kept.id.nunique())],
    }
    assert_describes(shown(fitted), kept, name="pulse")


@pytest.mark.parametrize(("holders", "is_withheld"), [(4, True), (5, False)])
def test_a_small_count_is_withheld_with_the_next_rarest_level(frame, holders, is_withheld):
    frame.loc[frame.groupby("a").head(holders).index, "site"] = "isle"
    fitted = fit(POINT, frame)
    withheld = [name for name, cells in shown(fitted).items() if cells == ["–", "–"]]
    assert withheld == ["site: isle", "site: south"] * is_withheld
    stored = fitted.summary["characteristics"]["rows"]
    assert sum(row["cells"] is None for row in stored) == 2 * is_withheld


@pytest.mark.parametrize(("lacking", "is_withheld"), [(1, True), (5, False)])
def test_a_table_that_lacks_only_a_few_subjects_would_give_them_away(frame, lacking, is_withheld):
    frame.loc[: lacking - 1, ["a", "y"]] = np.nan
    rows = shown(fit(POINT, frame, censoring={"covariates": ["x1"]}))
    assert rows["Subjects"] == counts(frame)
    assert (rows["x1"] == ["–", "–"]) == is_withheld


def test_an_imputed_column_is_described_in_the_complete_rows(frame):
    frame.loc[frame.x1 > 0.8, "x2"] = np.nan
    rows = shown(fit(POINT, frame, covariates=["x1", "x2"], missing="impute", imputations=2))
    assert (rows["Subjects"], rows["Complete subjects ‡"]) == (
        counts(frame),
        counts(frame.dropna()),
    )
    assert_describes(rows, frame)
    assert_describes(rows, frame.dropna(), "x2", "x2 ‡")


def test_a_lone_imputed_value_cannot_be_worked_out(frame):
    frame.loc[0, "x2"] = np.nan
    fitted = fit(POINT, frame, covariates=["x1", "x2"], missing="impute", imputations=2)
    assert shown(fitted)["x2 ‡"] == ["–", "–"]
    assert json.dumps(fitted.summary["characteristics"]).count('"sd"') == 2  # x1's


def test_data_imputed_elsewhere_with_no_original_are_not_described(frame):
    sets = [frame.assign(m=m, x1=frame.x1 + m * (frame.index < 50)) for m in (1, 2)]
    rows = shown(fit(POINT, pd.concat(sets), imputed="m"))
    assert {cell for name, cells in rows.items() if name != "Subjects" for cell in cells} == {"–"}
