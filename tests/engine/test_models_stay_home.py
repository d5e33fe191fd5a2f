"""Nothing outside a model's own folder and its spec class asks which model it serves."""

import ast

import pytest

from kit import ROOT
from pgest.spec.load import SPECS

SOURCE = ROOT / "src" / "pgest"
FOLDERS = {name: name.replace("-", "_") for name in SPECS}
# The keys of fit.json that only one model writes, by which shared code could tell it.
OWN_KEYS = {"duration", "time_unit", "hazard", "cause", "rule", "value", "dispersion", "alpha"}
BUILT_ON = {"regime": "snmm"}  # each of its stages is a fit of that model


def owner(path):
    """The model whose folder or spec module this is, if any."""
    parts = path.relative_to(SOURCE).with_suffix("").parts
    is_own = parts[0] in ("models", "spec") and len(parts) > 1
    return next((name for name in SPECS if is_own and parts[1] == FOLDERS[name]), None)


def texts(node):
    return {n.value for n in ast.walk(node) if isinstance(n, ast.Constant)}


def leaks(source, own=None):
    """Tests of a model's name or keys, tables by its name, and imports of its code."""
    others = set(SPECS) - {own, BUILT_ON.get(own)}
    found = []
    for node in ast.walk(ast.parse(source)):
        text = ast.unparse(node) if isinstance(node, ast.expr | ast.alias) else ""
        if isinstance(node, ast.Compare | ast.MatchValue | ast.Subscript):
            leaked = texts(node) & others
        elif isinstance(node, ast.Dict):
            leaked = {key.value for key in node.keys if isinstance(key, ast.Constant)} & others
        elif isinstance(node, ast.Import | ast.ImportFrom):
            names = [f"{getattr(node, 'module', '')}.{one.name}.".lstrip(".") for one in node.names]
            homes = [f"pgest.{top}.{FOLDERS[m]}." for m in others for top in ("models", "spec")]
            leaked = [name for name in names if name.startswith(tuple(homes))]
        else:
            leaked = ()
        if isinstance(node, ast.Compare | ast.Subscript | ast.Call) and not own:
            leaked = leaked or ("document" in text and texts(node) & OWN_KEYS)
        if isinstance(node, ast.Compare):
            leaked = leaked or any(ast.unparse(n).endswith(".model") for n in [node.left])
        if leaked:
            found.append(ast.unparse(node))
    return found


def test_shared_code_and_other_models_know_no_model():
    # One table lists the models. Another lists the designs, one of which shares a model's name.
    tables = {"spec/load.py": "pgest.spec.snmm:SnmmSpec", "simulation/designs/__init__.py": "ESTIM"}
    files = list(SOURCE.rglob("*.py"))
    assert len(files) > 150
    found = {
        (name, text)
        for path in files
        for name in [path.relative_to(SOURCE).as_posix()]
        for text in leaks(path.read_text("utf-8"), owner(path))
        if name not in tables or tables[name] not in text
    }
    assert found == set()


@pytest.mark.parametrize(
    "line",
    [
        'x = spec.model == "msm"',
        "x = spec.model in WEIGHTED",
        'x = name in ("snmm", "rule")',
        'x = {"rule": 1}.get(name)',
        'x = "duration" in fit.document',
        'x = fit.document.get("hazard")',
        "from pgest.spec.msm import MsmSpec",
        "from pgest.models import rule",
        "import pgest.models.sparse_ipw.path",
    ],
)
def test_each_kind_of_leak_is_seen(line):
    assert leaks(line)
