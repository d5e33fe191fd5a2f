"""Each warning has a code, which the manual lists, wherever a script can read the warning."""

import ast
import json
import re

import pytest

import pgest
from kit import DATA, ROOT, SPEC, command, panel
from pgest.caveats import attempt, collected, warn


def test_the_manual_lists_exactly_the_codes_in_use():
    used = {"uncoded"}
    for path in (ROOT / "src").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Call) and re.fullmatch(
                r"warn|.*Caveat", ast.unparse(node.func)
            ):
                used |= {a.value for a in node.args[:1] if isinstance(a, ast.Constant)}
    manual = (ROOT / "docs" / "warnings.md").read_text("utf-8")
    assert sorted(re.findall(r"(?m)^\| `([a-z-]+)` \|", manual)) == sorted(used)


def test_the_codes_stand_beside_the_texts(tmp_path, capfd):
    frame = panel(15)
    with pytest.warns(pgest.PgestWarning) as caught:
        fitted = pgest.fit(SPEC | {"penalty": "none", "lambda": 0.1}, frame)
    by_code = dict(zip(fitted.warning_codes, fitted.warnings, strict=True))
    assert by_code["idle-key"].startswith("The key lambda has no effect")
    assert by_code["few-subjects"].startswith("There are few subjects, 15,")
    issued = {(one.message.code, str(one.message)) for one in caught}
    assert set(by_code.items()) <= issued
    with pytest.warns(pgest.PgestWarning):
        assert "few-draws" in fitted.infer("upos", draws=50).attrs["warning_codes"]
    fitted.save(tmp_path / "out")
    assert pgest.load(tmp_path / "out").warning_codes == fitted.warning_codes
    frame.assign(x1=1e3).to_csv(tmp_path / "new.csv", index=False)
    files = ("--data", tmp_path / "new.csv", "--out", tmp_path / "effects.csv")
    run = command(capfd, "predict", tmp_path / "out", *files, "--json")
    assert "extrapolation" in json.loads(run.out)["warning_codes"]


def test_the_warnings_of_the_first_release_are_uncoded():
    fits = [pgest.load(folder) for folder in (DATA / "format-1").glob("*/results")]
    assert {code for fitted in fits for code in fitted.warning_codes} == {"uncoded"}
    assert all(len(fitted.warnings) == len(fitted.warning_codes) for fitted in fits)


def test_a_failed_attempt_leaves_no_warning_and_none_is_lost_unheard():
    with collected() as found:
        with pytest.raises(ZeroDivisionError), attempt():  # noqa: PT012
            warn("lost", "")
            raise ZeroDivisionError
        with attempt():
            warn("kept", "")
    assert [caveat.code for caveat in found] == ["kept"]
    with pytest.raises(LookupError):
        warn("unheard", "")
