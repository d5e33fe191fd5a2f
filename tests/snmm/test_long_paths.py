"""Paths with many candidates, and paths that run out of rows."""

import numpy as np
import pytest

from kit import PANEL, fit, panel, part
from literal import LiteralFit


def names(count):
    return [f"x{j + 1}" for j in range(count)]


@pytest.mark.parametrize("correlation", ["exchangeable", "ar1"])
def test_over_a_hundred_candidates_match_the_literal_algorithm(correlation):
    frame = panel(700, 3, width=110)
    spec = PANEL | {"covariates": names(110), "propensity": {"covariates": names(2)}}
    spec |= {"standardize": False, "penalty": "scad", "correlation": correlation}
    fitted = fit(spec, frame, **{"lambda": [0.1]}, inference={"methods": []})
    literal = LiteralFit(frame, spec).solve(0.1, 1000)
    assert literal["converged"]
    np.testing.assert_allclose(
        part(fitted), literal["psi"] * (abs(literal["psi"]) > 1e-3), atol=1e-4
    )


@pytest.mark.parametrize("model", ["snmm", "sparse-ipw"])
def test_a_path_that_saturates_says_so_and_selects_before_that(model):
    frame = panel(90, 1, width=70, slopes=(3, -3))
    spec = PANEL | {"model": model, "covariates": names(70), "propensity": {"value": 0.5}}
    fitted = fit(spec, frame, **{"lambda": {"n": 30}}, inference={"methods": []})
    assert "saturated-path" in fitted.summary["warning_codes"]
    assert len(fitted.selected) < 45
