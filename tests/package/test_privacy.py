"""A results folder holds no id, and no value that is one subject's."""

import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest

import pgest
from kit import DATA, command, fit, panel
from pgest.engine.recipe import find_recipe
from pgest.spec.load import SPECS, load_spec

N = 101  # odd, so that a median is some subject's value
NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?")
PRIVATE = ["x", "z", "once", "y", "w", "at_risk", "day", "p"]
COMMON = {"id": "id", "treatment": "a", "outcome": "y", "weights": "w"}
COMMON |= {"covariates": ["bs(x, df=4)", "center(z)", "once", "site"]}
COMMON |= {"propensity": {"column": "p"}, "modifiers": ["ns(x, df=2)", "z"]}
SELECTING = {"lambda": {"n": 5}, "keep": ["ns(x, df=2)", "z"]}
SELECTING |= {"modifiers": ["ns(x, df=2)", "z", "once"]}
MODELS = {
    "snmm": SELECTING | {"time": "day", "correlation": "ar1"},
    "rule": SELECTING | {"family": "poisson", "outcome": "count", "exposure": "at_risk"},
    "regime": SELECTING | {"time": "day", "outcome_at": "last"},
    "sparse-ipw": SELECTING,
    "msm": {"time": "day", "truncate": 0.1, "stabilize": False},
    "initiation": {"time": "day", "degree": 1, "duration": 500},
}


def patients(model):
    """The values of the PRIVATE columns have so many digits that none is met by chance."""
    rng, visits = np.random.default_rng(3), 1 if model == "sparse-ipw" else 3
    who, visit = (index.ravel() for index in np.indices((N, visits)))
    n = len(who)
    frame = pd.DataFrame({"x": 50 + 9 * rng.standard_normal(n), "z": rng.lognormal(size=n)})
    frame["id"] = 73_410_007 + 13 * who
    if model in ("snmm", "sparse-ipw", "initiation"):
        frame["id"] = "MRN-" + frame.id.astype(str)
    frame["once"] = np.where(who % 2, 11.318724, 37.129553)
    frame["site"] = np.array(["east", "north"])[who // 2 % 2]
    frame["p"] = rng.uniform(0.25, 0.6, n)
    frame["a"] = (rng.random(n) < frame.p).astype(int)
    if model == "initiation":
        frame["a"] = frame.groupby("id").a.cummax()
    frame["y"] = 120 + frame.a * frame.x / 10 + rng.standard_normal(n)
    frame["at_risk"], frame["w"] = rng.uniform(1, 3, n), rng.uniform(1, 2, N)[who]
    frame["count"] = rng.poisson(3 * frame.at_risk)
    frame["day"] = 30 * visit + rng.uniform(1, 9, n)
    return frame


def planted(frame):
    """Each column's extremes and quantiles, and those of the weights that `p` implies."""
    inverse = 1 / frame.p.where(frame.a == 1, 1 - frame.p)
    columns = [frame[name] for name in PRIVATE]
    columns += [inverse, inverse.groupby(frame.id).cumprod(), frame.day[frame.a == 1]]
    shares = [0, 0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975, 1]
    ways = ("lower", "higher", "linear")
    return np.concatenate([np.quantile(c, shares, method=way) for c in columns for way in ways])


def found_in(folder, frame):
    """The ids and values that a file has, as (file, what)."""
    values, found = planted(frame), []
    starts = frame.day[frame.a == 1]
    texts = {re.sub(r"\D", "", str(one)) for one in frame.id}
    for path in (path for path in folder.rglob("*") if path.is_file()):
        text = path.read_bytes().decode("latin-1")
        text = "" if path.suffix == ".png" else re.sub(r"base64,[\w+/=]+", "", text)
        if path.suffix in (".svg", ".html"):  # what it says, and not where it draws
            text = re.sub(r"<[^>]*>", " ", text)
        words = set(NUMBER.findall(text))
        found += [(path.name, one) for one in texts & {word.lstrip("-") for word in words}]
        found += [(path.name, "MRN")] * ("MRN" in text)
        numbers = np.array([float(word) for word in words])
        close = np.abs(numbers[:, None] - values) <= 1e-9 * np.abs(values)
        found += [(path.name, value) for value in numbers[close.any(axis=1)]]
        # A message or a label prints six digits.
        printed = {f"{value:g}" for value in [*values, *starts]} & words
        found += [(path.name, word) for word in printed if len(word) > 6]
    return found


@pytest.mark.parametrize("model", SPECS)
def test_no_file_holds_a_planted_value_or_an_id(tmp_path, capfd, model):
    frame, spec = patients(model), COMMON | {"model": model} | MODELS[model]
    frame.to_csv(tmp_path / "data.csv", index=False)
    methods = find_recipe(load_spec(spec)).methods
    fitted = fit(spec, tmp_path / "data.csv", inference={"methods": methods, "draws": 20})
    fitted.save(out := tmp_path / "out")
    assert command(capfd, "report", out).status == 0
    written = {path.name for path in out.iterdir()}
    assert {"report.html", "figure-effect.svg"} | {
        f"inference-{m}.json" for m in methods
    } <= written
    assert found_in(out, frame) == []
    # What is not stored must be found again.
    again = pgest.load(out, jobs=1).infer("sandwich")
    np.testing.assert_allclose(again.upper, fitted.inference["sandwich"].upper, rtol=1e-6)


def test_the_search_finds_what_is_there(tmp_path):
    frame = patients("msm")
    (tmp_path / "a.json").write_text(json.dumps([frame.x.max(), int(frame.id[5])]))
    (tmp_path / "b.svg").write_text(f"<text>day={frame.day.median():g}</text>")
    assert sorted(name for name, _ in found_in(tmp_path, frame)) == ["a.json", "a.json", "b.svg"]


def test_a_lone_time_step_is_not_stored():
    frame = panel(30).assign(time=lambda f: f.time.mask(f.index == 3, 57))
    spec = {"id": "id", "time": "time", "treatment": "a", "outcome": "y", "covariates": ["x1"]}
    assert fit(spec, frame, correlation="ar1").summary["data"]["steps"] is None


def test_a_folder_of_the_first_release_may_have_the_id_as_a_term(tmp_path):
    """`infer` reads the terms of the stored spec again, and then uses the stored designs."""
    shutil.copytree(DATA / "format-1" / "snmm", tmp_path, dirs_exist_ok=True)
    file = tmp_path / "results" / "fit.json"
    document = json.loads(file.read_text())
    spec = document["spec"]
    spec["covariates"].append(f"C({spec['id']})")
    file.write_text(json.dumps(document))
    table = pgest.load(file.parent, jobs=1).infer("sandwich", data=tmp_path / "data.csv")
    stored = pd.read_csv(file.parent / "inference-sandwich.csv")
    np.testing.assert_allclose(table.upper, stored.upper, rtol=1e-6)
    with pytest.raises(pgest.InputError, match="uses the id"):
        fit(spec, tmp_path / "data.csv")
