"""The fits of the R package penalizedG 0.1.0, against the literal algorithm and against pgest."""

import numpy as np
import pytest

from kit import fit, part
from literal import REFERENCES, LiteralFit, read_reference

each_reference = pytest.mark.parametrize("path", REFERENCES, ids=lambda path: path.stem)


def converged(reference):
    return [point for point in reference["path"] if point["converged"]]


def test_all_references_are_there():
    assert len(REFERENCES) == 16


@each_reference
def test_literal_algorithm_reproduces_the_reference(path):
    reference = read_reference(path)
    literal = LiteralFit.from_spec(reference["spec"])
    for point in converged(reference):
        found = literal.solve(point["lambda"])
        for key in ("psi", "delta", "sigma2", "alpha", "dric", "se"):
            if point.get(key) is not None:
                np.testing.assert_allclose(found[key], point[key], rtol=0, atol=1e-8, err_msg=key)


@each_reference
def test_path_and_selection_match_the_reference(path):
    reference = read_reference(path)
    fitted = fit(reference["spec"], inference={"methods": []})
    assert fitted.selected == reference["selected"]
    table, psi = fitted.path.set_index("lambda"), fitted.path_coefficients.groupby("lambda")
    for point in converged(reference):
        assert table.dric[point["lambda"]] == pytest.approx(point["dric"], abs=1e-3)
        found = psi.get_group(point["lambda"]).estimate
        np.testing.assert_allclose(found, point["psi"], rtol=0, atol=2e-3)
    assert table.converged.all() or path.stem == "sim_dropout.unstructured.scad"


@pytest.mark.parametrize(
    "path", [p for p in REFERENCES if "grid100" not in p.stem], ids=lambda path: path.stem
)
def test_single_lambda_fits_match_the_reference(path):
    reference = read_reference(path)
    for point in converged(reference):
        keys = {"lambda": [point["lambda"]], "inference": {"variance": "projected"}}
        fitted = fit(reference["spec"], **keys)
        np.testing.assert_allclose(part(fitted), point["psi"], rtol=0, atol=2e-3)
        np.testing.assert_allclose(part(fitted, "treatment_free"), point["delta"], atol=2e-3)
        assert fitted.summary["sigma2"] == pytest.approx(point["sigma2"], rel=1e-3)
        if point.get("se"):
            expected = np.array(point["se"])[part(fitted) != 0]
            np.testing.assert_allclose(fitted.inference["sandwich"].std_error, expected, rtol=5e-3)


def test_lambdas_without_a_positive_definite_fixed_point_are_flagged_and_passed_over():
    reference = read_reference(next(p for p in REFERENCES if "dropout.unstructured" in p.stem))
    fitted = fit(reference["spec"])
    failed = fitted.path[~fitted.path.converged]
    assert len(failed)
    assert failed.dric.isna().all()
    assert fitted.summary["lambda"] not in list(failed["lambda"])
    assert any("not positive definite" in text for text in fitted.warnings)
    literal = LiteralFit.from_spec(reference["spec"])
    for lam in failed["lambda"]:
        found = literal.solve(lam, iterations=400)
        assert not found["converged"] or np.linalg.eigvalsh(found["covariance"])[0] <= 0
