"""Every layout of survival data gives the fit of one row for each subject and interval."""

import numpy as np
import pandas as pd
import pytest
import yaml

import pgest
from kit import command, fit, simulated, table

SPANS = {"start": "start", "stop": "stop"}


@pytest.fixture(scope="module")
def long():
    """The marker is only its sign, so that a subject's rows often repeat."""
    frame, spec, _ = simulated("survival", n=500, J=5)
    frame["l"] = 1.0 * (frame.l > 0)
    spec["propensity"] = {"covariates": ["v", "l"]}
    return frame, spec, table(fit(spec, frame))


def as_spans(frame):
    """One row for each run of intervals with the same values."""
    run = frame[["id", "a", "l"]].diff().ne(0).any(axis=1).cumsum()
    spans = frame.groupby(run).tail(1).rename(columns={"time": "stop"}).reset_index(drop=True)
    return spans.assign(start=frame.groupby(run).time.min().to_numpy() - 1)


def assert_same(found, expected):
    pd.testing.assert_frame_equal(table(found), expected, rtol=0, atol=1e-8)


def test_rows_with_a_start_and_a_stop(long, tmp_path):
    frame, spec, expected = long
    spans = as_spans(frame)
    assert len(spans) < 0.8 * len(frame)
    spans["stop"] -= 0.37 * (spans.y == 1)  # an event comes within its interval
    spans.sample(frac=1, random_state=0).to_csv(tmp_path / "spans.csv", index=False)
    fitted = fit(spec, tmp_path / "spans.csv", time=SPANS)
    assert_same(fitted, expected)
    fitted.save(tmp_path / "out")
    assert_same(pgest.load(tmp_path / "out"), expected)


def test_a_status_column_gives_the_outcome(long):
    frame, spec, expected = long
    spans = as_spans(frame)
    spans["status"] = spans.pop("y").map({0: "Alive", 1: "Died"}).fillna("Lost")
    keys = {"outcome": 'I(status == "Died")', "data": {"na_values": {"status": ["Lost"]}}}
    assert_same(fit(spec | keys, spans, time=SPANS), expected)
    with pytest.raises(pgest.InputError, match="No row has 'died'"):
        fit(spec | keys, spans, time=SPANS, outcome='I(status == "died")')


def test_exact_ends_leave_the_grid_to_the_starts(long):
    frame, spec, _ = long
    spans = frame.assign(start=90 * (frame.time - 1), stop=90 * frame.time - 7 * (frame.time == 5))
    assert fit(spec, spans, time=SPANS, horizon=360).summary["n_rows"] == len(frame)


def test_init_knows_survival_data_and_other_models_warn_of_them(long, tmp_path, capfd):
    frame, spec, _ = long
    spans = as_spans(frame).rename(columns={"start": "time"})
    spans.assign(lost=1 * spans.y.isna(), y=spans.y.fillna(0)).to_csv(
        tmp_path / "a.csv", index=False
    )
    assert command(capfd, "init", tmp_path / "a.csv", "--out", tmp_path / "a.yaml").status == 0
    written = fit(yaml.safe_load((tmp_path / "a.yaml").read_text()), tmp_path / "a.csv").summary[
        "spec"
    ]
    assert (written["family"], written["time"]["stop"]) == ("survival", "stop")
    assert sorted(written["covariates"]) == ["l", "v"]
    plain = {key: spec[key] for key in ("id", "time", "treatment", "outcome", "covariates")}
    assert "survival-data" in fit(plain, frame, missing="drop").warning_codes


@pytest.mark.parametrize("unit", [30, 0.1, 1 / 12])
def test_the_grid_is_found_in_any_unit(long, unit):
    frame, spec, expected = long
    spans = as_spans(frame)
    spans[["start", "stop"]] *= unit
    found = table(fit(spec, spans, time=SPANS, horizon=5 * unit)).estimate
    assert found["risk difference"] == pytest.approx(expected.estimate["risk difference"])
    assert found["restricted mean[0]"] == pytest.approx(
        unit * expected.estimate["restricted mean[0]"]
    )


def test_one_row_for_each_subject(long):
    frame, spec, _ = long
    frame = frame.assign(**frame.groupby("id")[["a", "l"]].transform("first"))
    last = frame.groupby("id").tail(1).drop(columns="id")
    assert_same(fit(spec, last, id=None, time={"stop": "time"}), table(fit(spec, frame)))


def test_a_wide_file(long):
    frame, spec, expected = long
    wide = frame.pivot(index=["id", "v"], columns="time", values=["a", "l", "y"])
    wide.columns = [f"{name}_{time}" for name, time in wide.columns]
    spec = spec | {"data": {"wide": {name: f"{name}_{{time}}" for name in "aly"}}}
    assert_same(fit(spec, wide.reset_index()), expected)
    wide.loc[wide.y_1 == 1, "y_2"] = 1
    with pytest.raises(pgest.InputError, match="at the visit 2, a subject has a row after its"):
        fit(spec, wide.reset_index())


@pytest.mark.parametrize("later", [0, 1, np.nan])
def test_a_row_after_an_event_is_an_error(long, later):
    frame, spec, _ = long
    extra = frame[frame.y == 1].head(1)
    frame = pd.concat([frame, extra.assign(time=extra.time + 1, y=later)], ignore_index=True)
    with pytest.raises(pgest.InputError, match=f"row {len(frame):,} .* a row after its event"):
        fit(spec, frame, missing="drop")


def test_a_skipped_interval_and_a_third_code_are_errors(long):
    frame, spec, _ = long
    with pytest.raises(pgest.InputError, match="interval before this one has no row"):
        fit(spec, frame.drop(frame.index[frame.time == 3][0] - 1))
    with pytest.raises(pgest.InputError, match="neither 0 nor 1(?s:.*)competing event"):
        fit(spec, frame.fillna(2))


@pytest.mark.parametrize(
    ("column", "change", "message"),
    [
        ("start", 0.5, r"'start' \(time.start\) is not on the grid"),
        ("stop", -9, "is not after the start"),
        ("start", np.nan, "is missing in row"),
        ("start", -1, "is repeated"),
        ("start", 1, "interval before this one has no row"),
    ],
)
def test_faulty_spans_are_named(long, column, change, message):
    frame, spec, _ = long
    spans = as_spans(frame).astype(float)
    row = spans.index[(spans.start > 0) & (spans.stop - spans.start > 1) & (spans.y == 0)][0]
    spans.loc[row, column] += change
    with pytest.raises(pgest.InputError, match=message) as raised:
        fit(spec, spans, time=SPANS | {"step": 1})
    assert f"row {row + 1} " in str(raised.value)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"family": "binomial", "horizon": None}, "only for family: survival"),
        ({"outcome": "I(lag(y))"}, "from its own row"),
        ({"time": {"start": "start"}}, "without stop"),
        ({"time": SPANS | {"step": "month"}}, "give step as a number"),
        ({"time": {"stop": "date"}}, "holds dates"),
    ],
)
def test_keys_that_do_not_suit_spans_are_refused(long, keys, message):
    frame, spec, _ = long
    spans = as_spans(frame).assign(date=pd.Timestamp("2020-01-01"))
    with pytest.raises(pgest.InputError, match=message):
        fit(spec | {"time": SPANS} | keys, spans)
