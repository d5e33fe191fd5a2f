"""Terms that would store an id or a rare level, and the rounding of knots."""

import json

import numpy as np
import pytest
import yaml

from file_kit import CODED, FRAME, SITES, SPEC, refused, said, written
from kit import command, fit, panel
from pgest.analysis import Resources, plan
from pgest.spec.load import load_spec

RNG = np.random.default_rng(0)
NO_ID = {"treatment": "a", "outcome": "y"}


def checked(data, spec=SPEC, **keys):
    return plan(load_spec(spec | keys), data, Resources())


def rare(data, spec=SPEC, **keys):
    """What the warning says is rare."""
    found = checked(data, spec, **keys)
    text = dict(zip(found["warning_codes"], found["warnings"], strict=True)).get("rare-levels", "")
    return text.partition("some of the ")[2].partition(". The results")[0]


def knots(x, term="bs(x, df=6)"):
    frame = panel(len(x), 1).assign(x=x)
    design = checked(frame, NO_ID, covariates=[term])["data"].designs["covariates"]
    return np.array(design["factors"][0][0]["basis"]["knots"])


VARIABLES = {
    "normal": RNG.standard_normal(401),
    "skewed": RNG.lognormal(0, 4, 401),
    "year": RNG.uniform(2019, 2021, 401),
    "large offset": 1.7e9 + RNG.random(401),
    "tiny": 1e-12 * RNG.random(401),
    "outlier": np.append(RNG.random(400), 98_765.4),
}


@pytest.mark.parametrize("name", VARIABLES)
def test_knots_are_near_the_quantiles_and_are_nobodys_value(name):
    x = VARIABLES[name]
    found, exact = knots(x), np.quantile(x, np.linspace(0, 1, 5))
    assert found[0] < x.min() < x.max() < found[-1]
    assert not np.isin(found, x).any()
    gaps = np.diff(exact)
    assert (np.abs(found - exact)[1:-1] <= np.minimum(gaps[1:], gaps[:-1]) / 8).all()
    np.testing.assert_array_equal(knots(x[::-1]), found)


def test_knots_of_whole_numbers_hide_a_lone_maximum():
    x = np.append(np.tile([0, 1, 2, 3, 4], 20), 6)
    assert knots(x).tolist() == [0, 1, 2, 3, 10]


def test_a_users_knots_stay_as_given():
    x = np.linspace(18.37, 91.62, 101)
    assert knots(x, "ns(x, knots=[18.3712, 50.123])").tolist() == [10, 18.3712, 50.123, 100]


@pytest.mark.parametrize(
    "keys",
    [
        {"covariates": ["x", "C(id)"]},
        {"covariates": ["x", "ID"]},
        {"modifiers": ["x:id"]},
        {"keep": ["log1p(id)"]},
        {"propensity": {"covariates": ["I(id == 7)"]}},
        {"correlation": "independence", "censoring": {"covariates": ["lag(id, fill=0)"]}},
        {"outcome": "I(y + id)"},
        {"model": "msm", "correlation": "independence", "baseline": ["ns(id, df=2)"]},
    ],
    ids=str,
)
def test_the_id_is_refused_in_any_term(keys):
    assert "Remove it" in refused("uses the id, 'id'", SPEC | keys, FRAME)


@pytest.mark.parametrize("term", ["name", "C(copy)", "x*name"])
def test_a_copy_of_the_id_is_refused(term):
    frame = FRAME.assign(name="Smith" + FRAME.id.astype(str), copy=FRAME.id + 1000)
    assert "Smith" not in refused("in effect an id", SPEC, frame, covariates=[term])
    refused("in effect an id", NO_ID, frame[frame.time == 0], covariates=[term])


def test_without_the_key_an_id_is_known_by_its_name():
    refused("has the name of an id", NO_ID, FRAME, covariates=["x", "C(id)"])
    assert rare(FRAME.assign(patient=FRAME.id % 2), NO_ID, covariates=["C(patient)"]) == ""


@pytest.mark.parametrize("subjects", [4, 5])
def test_a_level_is_rare_by_its_subjects_and_not_its_rows(subjects):
    frame = FRAME.assign(site=FRAME.site.mask(FRAME.id < subjects, "island"))
    expected = "levels of site" if subjects < 5 else ""
    assert rare(frame) == expected
    assert rare(frame, covariates=["x"], propensity={"covariates": ["site"]}) == expected


def test_cells_arms_visits_and_labels(tmp_path):
    frame = FRAME.assign(g=FRAME.id < 9)
    assert rare(frame, covariates=["site + C(g)"]) == ""
    assert rare(frame, covariates=["site*C(g)"]) == "cells of site:C(g)"
    assert rare(FRAME.assign(a=1 * (FRAME.id < 4))) == "arms of a"
    weeks = "Week " + FRAME.time.astype(str)
    assert rare(FRAME.assign(time=weeks)) == ""
    assert rare(FRAME.assign(time=weeks.mask(FRAME.index == 3, "Week 9"))) == "visit names of time"
    for labels, expected in ((SITES, ""), (SITES | {4: "St Kilda"}, "value labels of site")):
        path = written(tmp_path, CODED, "dta", variable_value_labels={"site": labels})
        assert rare(path, covariates=["C(site)"]) == rare(path, covariates=["site"]) == expected


def test_subjects_are_counted_across_the_chunks_of_a_large_sample():
    frame = panel(40_000, 2)
    for holders, expected in (
        ([0, 1, 39_998, 39_999], "levels of C(g)"),
        ([0, 1, 2, 3, 39_999], ""),
    ):
        assert rare(frame.assign(g=frame.id.isin(holders)), covariates=["C(g)"]) == expected


def test_the_warning_is_stored_and_shown_and_names_no_level(tmp_path, capfd):
    path = written(tmp_path, FRAME.assign(site=FRAME.site.mask(FRAME.id < 3, "island")))
    (text,) = said(fit(SPEC, path, modifiers=["x"]), "Fewer than five")
    assert "island" not in text
    (tmp_path / "spec.yaml").write_text(yaml.safe_dump(SPEC | {"data": str(path)}))
    run = command(capfd, "check", tmp_path / "spec.yaml", "--json")
    assert text in json.loads(run.out)["warnings"]
