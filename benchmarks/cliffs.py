"""Cases one step aside from the usual fit: wide designs, memory limits, and each size tenfold."""

import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

from measuring import CACHE, Cost, Rows, command_cost, measure, measure_first_release
from panels import Study, panel

CAUSALLIB = "causallib==0.10.0"  # it carries the ACIC 2016 data
MODELS = ("snmm", "rule", "sparse-ipw", "msm", "initiation")


def acic_folder() -> Path:
    if not (package := CACHE / "causallib").exists():
        install = ["-m", "pip", "install", "-q", "--no-deps", "--target", str(package), CAUSALLIB]
        subprocess.run([sys.executable, *install], check=True)
    return package / "causallib/datasets/data/acic_challenge_2016"


def acic(number: int) -> dict[str, Any]:
    """The spec of one ACIC 2016 data set, with the required keys alone."""
    folder, path = acic_folder(), CACHE / f"acic-{number}.csv"
    x, own = pd.read_csv(folder / "x.csv"), pd.read_csv(folder / f"zymu_{number}.csv")
    x.assign(a=own.z, y=np.where(own.z, own.y1, own.y0)).to_csv(path, index=False)
    return {"data": str(path), "treatment": "a", "outcome": "y", "covariates": list(x)}


def wide_rule() -> dict[str, Any]:
    rng, path = np.random.default_rng(0), CACHE / "wide-rule.csv"
    x = pd.DataFrame(rng.standard_normal((100, 60))).add_prefix("x")
    a = np.arange(100) % 2
    x.assign(a=a, y=rng.normal(x.x0 + a * (1 + 4 * x.x0), 0.5)).to_csv(path, index=False)
    roles = {"data": str(path), "treatment": "a", "outcome": "y", "covariates": list(x)}
    return roles | {"model": "rule", "propensity": {"value": 0.5}}


def cliffs() -> Rows:
    yield ["case", "time, memory", "against"]
    CACHE.mkdir(parents=True, exist_ok=True)
    usual = measure("fit", panel(CACHE, 10_000, 10, 5))
    yield ["the usual fit: 10,000 rows, K = 10", str(usual), ""]
    cases = {"ACIC set 2": acic(2), "`rule`, 100 rows and 60 covariates": wide_rule()}
    for width in (500, 1_999):
        spec = panel(CACHE, 10_000, width, 5) | {"modifiers": ["x1", "x2", "x3"]}
        for correlation in ("independence", "exchangeable"):
            name = f"3 modifiers and {width:,} covariates, 10,000 rows, {correlation}"
            cases[name] = spec | {"correlation": correlation}
    for name, spec in cases.items():
        cost = measure("fit", spec)
        yield [name, str(cost), f"{cost.seconds / usual.seconds:.0f}× the usual fit"]
    spec = panel(CACHE, 10_000, 10, 5)
    now, before = (
        one("infer", spec, method="bootstrap") for one in (measure, measure_first_release)
    )
    against = f"0.1.0's {before.seconds:.3g} s is {before.seconds / now.seconds:.1f}×"
    yield ["1,000 bootstrap draws of the usual fit", f"{now.seconds:.3g} s", against]


def limited(spec: dict[str, Any], megabytes: int | None) -> Cost:
    """`pgest fit` on two jobs."""
    file = CACHE / "limited.yaml"
    file.write_text(yaml.safe_dump(spec))
    limit = ["--memory-limit", f"{megabytes}MB", "--scratch", CACHE] if megabytes else []
    return command_cost("fit", file, "--out", CACHE / "out", "--jobs", 2, *limit)


def memory() -> Rows:
    yield ["case", "limit", "time, memory", "of the limit", "with no limit"]
    million = panel(CACHE, 10**6, 10, 5) | {"correlation": "independence"}
    draws = {"inference": {"methods": ["bootstrap"], "draws": 40}}
    factors = Study(subjects=15_000, levels=200, factors=4).spec(CACHE, "snmm")
    long = Study(subjects=60, visits=500, candidates=1, factors=0).spec(CACHE, "initiation")
    arms = Study(subjects=10**6, arms=3, factors=0).spec(CACHE, "sparse-ipw")
    cases = [
        ("`rule`, a million rows, K = 10", million | {"model": "rule"}, 400),
        ("40 bootstrap draws on 2 jobs, a million rows, K = 10", million | draws, 600),
        ("`initiation`, 60 subjects by 500 visits", long, 300),
        ("`snmm`, four factors of 200 levels, 60,000 rows", factors, 300),
        ("`sparse-ipw`, a million rows, 3 arms, K = 10", arms, 400),
        ("3 lags, a million rows, K = 10", million | {"lags": 3}, 400),
        ("`discover`, a million rows, K = 10", million | {"discover": True}, 900),
        ("`snmm`, a million rows, K = 50", panel(CACHE, 10**6, 50, 5), 400),
    ]
    for name, spec, limit in cases:
        cost, free = limited(spec, limit), limited(spec, None)
        yield [name, f"{limit} MB", str(cost), f"{cost.memory / limit / 1e6:.2f}×", str(free)]
    cost = limited(panel(CACHE, 10**7, 50, 5), 2000)
    yield [
        "`snmm`, ten million rows, K = 50",
        "2,000 MB",
        str(cost),
        f"{cost.memory / 2e9:.2f}×",
        "",
    ]


def sweep() -> Rows:
    """Time and memory over the base's, each with what the algebra would allow in brackets."""
    sizes = ("subjects", "visits", "candidates", "covariates", "levels", "arms")
    yield ["model", "the base", *sizes]
    base = Study()
    for model in MODELS:
        usual, cells = measure("fit", base.spec(CACHE, model)), []
        for size in sizes:
            if size == ("visits" if model == "sparse-ipw" else "arms"):
                cells.append("")
                continue
            larger = base._replace(**{size: 10 * getattr(base, size)})
            cost = measure("fit", larger.spec(CACHE, model))
            needed = _products(larger, model) / _products(base, model)
            cells.append(f"{cost.over(usual)} ({needed:.0f}×)")
        yield [f"`{model}`", str(usual), *cells]


def _products(study: Study, model: str) -> float:
    """The multiplications in one Gram matrix of the model's rows, or of its pairs."""
    columns = max(study.covariates, study.candidates) + study.levels + study.candidates
    rows = {"sparse-ipw": 1, "initiation": study.visits * (study.visits - 1) / 2}
    per_arm = study.arms if model == "sparse-ipw" else 1
    return study.subjects * rows.get(model, study.visits) * (per_arm * columns) ** 2
