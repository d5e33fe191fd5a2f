"""Binary outcomes that nearly all, or nearly none, of some group have."""

import numpy as np
import pandas as pd
import pytest

import pgest
from kit import fit, part
from study_designs import POINT, assert_finds, draw, row_of, warned

BINARY = POINT | {"family": "binomial", "lambda": {"n": 15}}
RULE = BINARY | {"model": "rule", "folds": 2}


def trial(n):
    rng = np.random.default_rng(0)
    arms = {"a": rng.integers(2, size=n), "s": rng.integers(2, size=n)}
    return rng, pd.DataFrame({"x": rng.standard_normal(n), **arms})


@pytest.mark.exact
def test_a_rule_is_the_same_for_cure_as_for_failure(tmp_path):
    rng, frame = trial(2000)
    frame["site"] = rng.choice(list("ABCDEFGHIJ"), 2000)
    frame["y"] = draw((2.4 + 1.2 * frame.a + 0.5 * frame.x).to_numpy(), rng)
    spec = RULE | {"covariates": ["x", "site"], "modifiers": []}
    cure, failure = fit(spec, frame), fit(spec, frame.assign(y=1 - frame.y))
    assert not warned(cure, "set aside")
    assert_finds(cure, "a", 1.2, 0.9)
    for name in ("a", "Population average effect"):
        one, other = row_of(cure, name), row_of(failure, name)
        assert (one.estimate, one.std_error) == pytest.approx((-other.estimate, other.std_error))
    cure.save(tmp_path / "out")
    stored = pgest.load(tmp_path / "out").infer("sandwich", data=frame)
    pd.testing.assert_frame_equal(stored, cure.inference["sandwich"])


@pytest.mark.parametrize("spec", [RULE, BINARY | {"model": "sparse-ipw"}], ids=["rule", "sparse"])
def test_a_group_that_always_has_the_event_untreated_is_found_but_has_no_interval(spec):
    rng, frame = trial(1000)
    frame["y"] = np.maximum(draw(np.full(1000, -1.0), rng), frame.s * (1 - frame.a))
    fitted = fit(spec, frame, covariates=["x", "s"])
    assert "s" in fitted.selected
    assert part(fitted)["a:s"] < -2
    assert warned(fitted, "s (only events in one arm)")
    for name in ("a:s", "Average effect"):
        assert pd.isna(row_of(fitted, name, "onestep-full").lower)
    assert np.isfinite(row_of(fitted, "Population average effect", "onestep-full").lower)
