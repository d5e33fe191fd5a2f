"""Imports point one way, as docs/architecture.md lays out."""

import ast

import pgest
from kit import ROOT
from pgest.inference import run
from pgest.methods import METHODS

LAYERS = """
errors caveats arrays limits methods text runtime subjects
terms spec data numerics imputation nuisance learning discovery engine models
inference sensitivity results pooling analysis prediction starter report
api simulation cli __init__ __main__
"""
NOT_IN_NUMERICS = {"pandas", "pyarrow", "yaml", "rich", "typer", "spec", "data", "terms"}
ONLY_IN_TESTS = {"statsmodels", "econml", "doubleml", "hypothesis", "jsonschema"}
SOURCE = ROOT / "src" / "pgest"


def imports():
    """Each file, its layer, and a package or a layer that it imports, at the top or later."""
    for path in SOURCE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for name in node.names:
                    first, *rest = (prefix + name.name).split(".")
                    layer = path.relative_to(SOURCE).parts[0].removesuffix(".py")
                    yield path, layer, first == "pgest", rest[0] if first == "pgest" else first


def test_imports_point_only_to_earlier_layers():
    rank = LAYERS.split().index
    own = [found for found in imports() if found[2] and found[3] != "__version__"]
    assert len(own) > 300
    assert [(path, used) for path, layer, _, used in own if rank(used) > rank(layer)] == []


def test_numerics_knows_only_arrays_and_no_module_imports_a_checking_library():
    assert [f for f in imports() if f[1] == "numerics" and f[3] in NOT_IN_NUMERICS] == []
    assert [f for f in imports() if f[3] in ONLY_IN_TESTS] == []
    # It is slow to import, so only a user's own estimator or an imputation may bring it in.
    assert {f[0].name for f in imports() if f[3] == "sklearn"} == {
        "estimators.py",
        "chain.py",
        "draw.py",
    }


def test_the_public_names():
    assert all(getattr(pgest, name).__doc__ for name in pgest.__all__)
    assert {"fit", "load", "Fit", "InputError", "EstimationError"} <= set(dir(pgest))


def test_the_lists_of_inference_methods_agree():
    assert tuple(run.METHODS) == METHODS
