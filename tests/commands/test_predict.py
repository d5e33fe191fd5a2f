"""`pgest predict` and `fit.predict`."""

import numpy as np
import pandas as pd
import pytest

import pgest
from kit import SPEC, command, fit, panel, part, table

TERMS = ["x1", "site", "ns(x2, df=3)", "lag(x3, fill=0)"]


@pytest.fixture(scope="module")
def frame():
    return panel().assign(site=lambda f: np.array(["east", "north", "west"])[f.id % 3])


def test_effects_and_intervals_are_those_of_the_contrast(frame):
    fitted = fit(SPEC, frame)
    fitted.infer("upos")
    for method in ("sandwich", "upos"):
        new = fitted.predict(
            pd.DataFrame({"x1": [2], "x2": [-1], "x3": 0, "x4": 0}, index=[7]), method
        )
        expected = table(fitted, method, contrasts={"c": "a + 2*a:x1 - a:x2"}).loc["c"]
        np.testing.assert_allclose(
            new.loc[7, ["effect", "lower", "upper"]].tolist(),
            expected[["estimate", "lower", "upper"]].tolist(),
        )
        assert (new.recommended[7], new.method[7]) == (1, method)


def test_new_rows_get_the_training_levels_and_transforms(frame, tmp_path):
    fitted = fit(SPEC, frame, covariates=TERMS, penalty="none")
    everyone = fitted.predict(frame)
    assert everyone.effect.mean() == pytest.approx(fitted.summary["average_effect"])
    fitted.save(tmp_path)
    some = frame[frame.site == "west"].drop(columns=["y", "a"]).sample(frac=1, random_state=0)
    pd.testing.assert_frame_equal(pgest.load(tmp_path).predict(some), everyone.loc[some.index])
    moved = fitted.predict(some.assign(site="east")).effect
    np.testing.assert_allclose(everyone.effect[some.index] - moved, part(fitted)["a:site[T.west]"])


def test_an_unseen_level_is_named_and_a_missing_value_is_counted(frame):
    fitted = fit(SPEC, frame, covariates=TERMS)
    with pytest.raises(pgest.InputError, match="'south' in row 1 "):
        fitted.predict(frame.assign(site="south"))
    with pytest.warns(pgest.PgestWarning, match="1 rows lack"):
        found = fitted.predict(frame.assign(x1=frame.x1.mask(frame.index == 3)))
    assert found.recommended.isna().tolist() == (frame.index == 3).tolist()


def test_the_command_needs_no_training_data_and_names_its_method(frame, tmp_path, capfd):
    coded = frame.assign(a=frame.a.map({0: "placebo", 1: "drug"}))
    coded.to_csv(tmp_path / "old.csv")
    fit(SPEC, tmp_path / "old.csv", treatment={"column": "a", "treated": "drug"}).save(
        tmp_path / "out"
    )
    (tmp_path / "old.csv").rename(tmp_path / "new.csv")
    flags = ["predict", tmp_path / "out", "--data", tmp_path / "new.csv", "--out"]
    assert "from sandwich" in command(capfd, *flags, tmp_path / "p.csv").out
    written = pd.read_csv(tmp_path / "p.csv")
    assert list(written)[:4] == ["effect", "lower", "upper", "recommended"]
    assert ((written.recommended == "drug") == (written.effect > 0)).all()
    assert "pgest infer" in command(capfd, *flags, tmp_path / "p.csv", "--method", "upos").err
    for taken in ("new.csv", "out/path.csv"):
        assert command(capfd, *flags, tmp_path / taken).status == 2


def test_only_the_columns_that_matter_are_needed(frame):
    fitted = fit(SPEC, frame)
    pd.testing.assert_frame_equal(fitted.predict(frame[["x1", "x2"]]), fitted.predict(frame))
    fitted.infer("onestep-full")
    with pytest.raises(pgest.InputError, match="no column 'x3'"):
        fitted.predict(frame[["x1", "x2"]], "onestep-full")
    constant = fit(SPEC, frame, modifiers=[])
    assert constant.predict(frame[["site"]]).effect.tolist() == [part(constant)["a"]] * len(frame)
