"""Time as it is typed, values given once, and wide panels: all give the fit of the plain panel."""

import re

import numpy as np
import pandas as pd
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

import pgest
from file_kit import FRAME, SPEC, WRITERS, assert_same, refused, said, widened, written
from kit import fit, part, simulated

TIMES = {
    "year and month": [202011, 202012, 202101, 202102],
    "year, month and day": [20210130, 20210131, 20210201, 20210202],
    "quarters": ["2019Q3", "2019-Q4", "2020 q1", "Q2 2020"],
    "stata's months": ["2019m11", "2019m12", "2020m1", "2020m2"],
    "iso weeks": ["2020-W52", "2020-W53", "2021-W01", "2021-W02"],
    "weeks": ["Baseline", "Week 2", "Week 10", "Month 6"],
    "days": ["Day -7", "Day 0", "Day 7", "Day 14"],
    "visits": ["Screening", "V1", "V2", "V10"],
    "redcap": ["baseline_arm_1", "3_month_arm_1", "12_month_arm_1", "2_year_arm_1"],
    "cycles": ["Cycle 1 Day 8", "Cycle 1 Day 15", "Cycle 2 Day 1", "Cycle 2 Day 8"],
    "hours": [f"2021-11-07T{t}" for t in ("00:30-04:00", "01:30-04:00", "01:30-05", "02:30-0500")],
    "local days": [f"2021-03-{day}T09:00-0{4 + (day < 14)}:00" for day in (12, 13, 14, 15)],
}
UNORDERED = ["admission", "surgery", "discharge", "clinic"]


def timed(labels, frame=FRAME):
    return frame.assign(time=frame.time.map(dict(enumerate(labels))))


@pytest.mark.parametrize("name", TIMES)
def test_time_is_read_where_the_cells_decide_it(tmp_path, name):
    frame = timed(TIMES[name]).sample(frac=1, random_state=0)
    spec = SPEC | {"covariates": ["x", "site", "lag(x, fill=0)"]}
    fitted = fit(spec, written(tmp_path, frame))
    expected = fit(spec, FRAME)
    assert_same(fitted, part(expected))
    assert not said(fitted, "irregular")
    np.testing.assert_allclose(
        fitted.predict(frame).effect.sort_index(), expected.predict(FRAME).effect
    )


def test_the_output_says_how_time_was_read():
    def reading(labels, **keys):
        fitted = fit(SPEC, timed(labels), time={"column": "time", **keys})
        return fitted.summary["data"]["time"]["description"]

    assert "read as year and month; one step is 1 month" in reading(TIMES["year and month"])
    assert reading(TIMES["year and month"], format="number") == "time; one step is 1"
    assert "in the order Baseline, Week 2, Week 10, Month 6" in reading(TIMES["weeks"])
    weeks = [202052, 202053, 202101, 202102]
    assert said(fit(SPEC, timed(weeks)), '"%G%V"')
    assert reading(weeks, format="%G%V") == "time; one step is 7 days"


@pytest.mark.parametrize(
    "labels",
    [
        UNORDERED,
        ["Baseline", "Week 0", "Week 1", "Week 2"],
        ["Visit 1", "Visit 2", "Week 6", "Week 8"],
        ["Week 1", "Week 2", "End of treatment", "Week 52"],
        ["pre1", "pre2", "post1", "post2"],
    ],
    ids=str,
)
def test_an_order_that_the_names_do_not_tell_is_asked_for(tmp_path, labels):
    message = refused("order: [", SPEC, timed(labels))
    dictated = yaml.safe_load(re.search(r"time: \{.*\}", message)[0])
    assert dictated["time"]["order"] == labels
    assert_same(fit(SPEC | dictated, timed(labels)))
    refused(
        "which time.order lacks", SPEC, timed(labels), time={"column": "time", "order": labels[1:]}
    )


@pytest.mark.parametrize("kind", ["parquet", "feather"])
def test_an_ordered_category_gives_its_order(tmp_path, kind):
    frame = timed(UNORDERED).astype({"time": pd.CategoricalDtype(UNORDERED, ordered=True)})
    assert_same(fit(SPEC, written(tmp_path, frame, kind)))


def test_named_visits_keep_their_real_times_for_initiation():
    frame, spec, _ = simulated("initiation", n=300, J=5)
    weeks = frame.time.map(dict(zip(sorted(set(frame.time)), [0, 2, 4, 8, 16, 32], strict=False)))
    named = frame.assign(time=("Week " + weeks.astype(str)).replace("Week 0", "Baseline"))
    fitted = fit(spec, named, duration=4)
    expected = fit(
        spec, frame.assign(time=weeks), duration=4, time={"column": "time", "step": "visit"}
    )
    assert_same(fitted, part(expected))
    assert "after 4 weeks" in fitted.summary["estimand"]
    np.testing.assert_allclose(
        fitted.predict(named).effect, expected.predict(frame.assign(time=weeks)).effect
    )


def test_values_on_the_first_row_are_offered_to_be_carried_forward():
    first = FRAME.time == 0
    frame = FRAME.assign(site=FRAME.site.where(first), age=(20.0 + FRAME.id).where(first))[::-1]
    spec = SPEC | {"covariates": ["x", "site", "age"]}
    refused("add carry_forward: [site, age]", spec, frame)
    assert said(fit(spec, frame, missing="drop", correlation="independence"), "carry_forward")
    fitted = fit(spec, frame, carry_forward=["site", "age"])
    expected = fit(spec, FRAME.assign(age=20.0 + FRAME.id))
    assert_same(fitted, part(expected))
    assert fitted.predict(frame).effect.notna().all()


def test_no_value_is_carried_to_another_subject_or_back_in_time():
    frame = FRAME.assign(x=FRAME.x.mask(FRAME.index.isin([4, 9])))
    fitted = fit(SPEC, frame, carry_forward="x", missing="drop")
    assert_same(fitted, part(fit(SPEC, frame.assign(x=frame.groupby("id").x.ffill()).dropna())))


def test_a_wide_file_is_recognised_and_the_message_gives_the_lines(tmp_path):
    path = written(tmp_path, widened(FRAME, pattern="{name}{time}").assign(age=1, y0_note="a"))
    message = refused("look like a wide panel", SPEC, path)
    dictated = yaml.safe_load(re.search(r"data: \{.*\}", message)[0])["data"] | {"path": path}
    fitted = fit(SPEC | {"data": dictated})
    assert_same(fitted)
    fitted.save(tmp_path / "out")
    loaded = pgest.load(tmp_path / "out")
    pd.testing.assert_frame_equal(loaded.infer("sandwich"), fitted.inference["sandwich"])
    np.testing.assert_allclose(loaded.predict(path).effect, loaded.predict(FRAME).effect)


def test_wide_lists_need_no_id_and_count_the_visits_that_are_empty():
    frame = FRAME.drop(index=[3, 10])
    wide = {name: [f"{name}_{time}" for time in range(4)] for name in "xay"}
    spec = {key: value for key, value in SPEC.items() if key not in ("id", "time")}
    fitted = fit(spec | {"data": {"wide": wide}}, widened(frame).drop(columns="id"))
    assert_same(fitted, part(fit(SPEC, frame)))
    assert fitted.summary["data"]["dropped"] == {"a visit that is empty in the wide file": 2}
    gap = widened(FRAME).assign(x_2=lambda f: f.x_2.mask(f.id == 6))
    refused("row 7 of the DataFrame, at the visit 3", spec | {"data": {"wide": wide}}, gap)
    refused("one column for each", spec | {"data": {"wide": wide | {"x": ["x_0"]}}}, gap)


def test_msm_keeps_the_treatments_of_visits_with_no_outcome():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.arange(8000) // 4, "time": np.arange(8000) % 4})
    frame["a"] = rng.integers(2, size=8000)
    outcome = 0.5 * frame.groupby("id").a.cumsum() + rng.standard_normal(8000)
    frame["y"] = outcome.where(frame.time % 2 == 1)
    fitted = fit(SPEC | {"model": "msm", "covariates": [], "correlation": "independence"}, frame)
    assert part(fitted)["a"] == pytest.approx(0.5, abs=0.06)
    assert fitted.summary["n_rows"] == 8000


@settings(max_examples=120, derandomize=True, deadline=None, database=None)
@given(
    kind=st.sampled_from(list(WRITERS)),
    layout=st.sampled_from(["long", "once", "wide", "wide lists"]),
    times=st.sampled_from([[1, 2, 3, 4], *TIMES.values()]),
    arms=st.sampled_from([(0, 1), ("no", "yes"), ("Placebo", "Drug")]),
    ids=st.sampled_from(["{}", "P-{:03}"]),
    seed=st.integers(0, 5),
)
def test_one_panel_gives_one_fit_in_every_format_and_layout(
    tmp_path_factory, kind, layout, times, arms, ids, seed
):
    frame = FRAME.assign(a=FRAME.a.map(dict(enumerate(arms))), id=FRAME.id.map(ids.format))
    spec, keys = SPEC | {"treatment": {"column": "a", "treated": arms[1]}}, {}
    if layout.startswith("wide"):
        frame = widened(frame).infer_objects()
        by_list = {name: [f"{name}_{time}" for time in range(4)] for name in "xay"}
        keys["wide"] = by_list if layout == "wide lists" else {n: f"{n}_{{time}}" for n in "xay"}
    else:
        if layout == "once":
            frame["site"], spec["carry_forward"] = frame.site.where(frame.time == 0), ["site"]
        frame = timed(times, frame)
    path = written(tmp_path_factory.mktemp("panel"), frame.sample(frac=1, random_state=seed), kind)
    assert_same(fit(spec | {"data": {"path": path, **keys}}))
