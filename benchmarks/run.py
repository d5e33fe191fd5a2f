"""Time pgest against baselines from the same run, and print Markdown tables.

python benchmarks/run.py [SECTION ...]
"""

import json
import sys
from collections.abc import Callable
from typing import Any

import pyarrow.parquet as pq

from batch import signals, simultaneous_writers
from cliffs import cliffs, memory, sweep
from confounding import sensitivity
from forests import forest_accuracy, forest_speed
from imputing import imputation
from measuring import CACHE, ROOT, Rows, measure, measure_first_release, wall
from panels import as_csv, panel
from pgest.simulation.export import write_simulated
from pgest.simulation.study_file import Scenario
from pgest.spec.load import dump_spec, load_spec

BASE = (10_000, 10, 5)
SIZES = [BASE, (100_000, 10, 5), (1_000_000, 10, 5), (10_000, 100, 5), (10_000, 10, 50)]
CORRELATIONS = ("independence", "exchangeable", "ar1", "unstructured")
METHODS = ("sandwich", "upos", "onestep-full", "onestep-lasso", "onestep-dantzig", "simultaneous")


def simulated(design: str, **parameters: Any) -> dict[str, Any]:
    file = CACHE / f"{design}-{'-'.join(map(str, parameters.values()))}.parquet"
    return dump_spec(load_spec(write_simulated(Scenario.of(design, parameters), 1, file)["spec"]))


def small() -> Rows:
    yield ["case", "time", "against"]
    for flag in ("--help", "--version"):
        yield [f"`pgest {flag}`", f"{wall('-m', 'pgest', flag):.3f} s", ""]
    imports = wall("-c", "import numpy, scipy.linalg, pandas, pyarrow")
    whole = wall("-m", "pgest", "fit", ROOT / "examples/wagepan.yaml", "--out", CACHE / "out")
    about = f"{whole / imports:.2f}× importing numpy, scipy.linalg, pandas and pyarrow"
    yield ["`pgest fit examples/wagepan.yaml`", f"{whole:.3f} s", about]
    file = ROOT / "tests/data/reference/sim_balanced.exchangeable.scad.grid100.json"
    given = json.loads(file.read_text())["spec"] | {
        "data": str(file.parents[1] / "sim_balanced.csv")
    }
    automatic = {key: given[key] for key in given if key not in ("lambda", "standardize")}
    for name, spec in (("the R package's grid", given), ("the defaults", automatic)):
        seconds = measure("fit", spec).seconds
        yield [
            f"sim_balanced.csv in process, {name}",
            f"{seconds:.3f} s",
            f"R's 91 s is {91 / seconds:,.0f}×",
        ]


def large() -> Rows:
    yield ["case", "time, memory", "over the floor", "memory over the numeric data"]
    million = panel(CACHE, 10**6, 50, 5)
    cases = [
        ("1,000,000 rows, K = 50, CSV", as_csv(million), 10**6),
        ("the same in Parquet", million, 10**6),
    ]
    cases.append(
        ("474 subjects, 170,000 rows, K = 25", panel(CACHE, 170_200, 25, 700, True), 170_200)
    )
    for name, spec, rows in cases:
        floor = measure("floor", spec)
        yield [f"{name}: the floor", str(floor), "", ""]
        for correlation in ("exchangeable", "ar1"):
            cost = measure("fit", spec | {"correlation": correlation})
            numeric = 8 * rows * (len(spec["covariates"]) + 4)
            yield [
                f"{name}: {correlation}",
                str(cost),
                cost.over(floor),
                f"{cost.memory / numeric:.2f}×",
            ]


def lags() -> Rows:
    yield ["case", "time, memory", "against"]
    roles = {"id": "id", "time": "time", "treatment": "A", "outcome": "Y", "lags": 3}
    terms = {"covariates": ["L", "x", "A_prev"], "modifiers": ["x"], "penalty": "none"}
    cost = measure("fit", {"data": str(ROOT / "tests/data/peers/delayed.csv")} | roles | terms)
    about = f"gesttools's 1.6 s is {1.6 / cost.seconds:.0f}×"
    yield ["delayed.csv, 3 lags, no penalty, with intervals", str(cost), about]
    for width in (10, 50):
        spec = panel(CACHE, 10**6, width, 5) | {"correlation": "independence"}
        plain, lagged = measure("fit", spec), measure("fit", spec | {"lags": 3})
        about = f"{lagged.seconds / plain.seconds:.2g}× the {plain.seconds:.3g} s with none"
        yield [f"a million rows, K = {width}, 3 lags", str(lagged), about]


def regimes() -> Rows:
    yield ["case", "time, memory", "CPU time"]
    cost = measure("fit", simulated("stages", n=1000, J=3, candidates=20))
    case = "n = 1,000, 20 candidates at each of 3 stages, with the value and intervals"
    yield [case, str(cost), f"{cost.cpu_seconds:.3g} s"]


def survival() -> Rows:
    yield ["case", "intervals at risk", "time, memory", "CPU time"]
    for n, intervals in ((150_000, 10), (26_000, 60)):
        spec = simulated("survival", n=n, J=intervals)
        rows = pq.read_metadata(spec["data"]["path"]).num_rows
        for name, propensity in (("default", {}), ("given", {"covariates": ["v", "l"]})):
            cost = measure("fit", spec | {"propensity": propensity})
            case = f"{n:,} subjects, up to {intervals} intervals, {name} propensity terms"
            yield [case, f"{rows:,}", str(cost), f"{cost.cpu_seconds:.3g} s"]


def paths() -> Rows:
    yield ["rows", "K", "the path of 100 λ", "0.1.0's", "times faster"]
    for rows, width in ((10**4, 50), (10**6, 50), (10**5, 500)):
        spec = panel(CACHE, rows, width, 5)
        now, before = (one("path", spec).seconds for one in (measure, measure_first_release))
        yield [f"{rows:,}", str(width), f"{now:.3g} s", f"{before:.3g} s", f"{before / now:.1f}"]


def correlations() -> Rows:
    yield ["rows, K, J", "the floor", *CORRELATIONS]
    for size in SIZES:
        spec = panel(CACHE, *size)
        floor = measure("floor", spec)
        costs = [measure("fit", spec | {"correlation": name}) for name in CORRELATIONS]
        yield [_named(size), str(floor), *(f"{c.seconds:.2g} s ({c.over(floor)})" for c in costs)]


def baselines() -> Rows:
    yield [
        "rows, K, J",
        "pgest, 100 λ",
        "literal, one λ",
        "pgest over it",
        "one GEE",
        "pgest over it",
    ]
    for size in (size for size in SIZES if size[0] < 10**6):
        spec = panel(CACHE, *size)
        ours, *others = (measure(job, spec) for job in ("fit", "literal", "gee"))
        yield [_named(size), str(ours), *(text for c in others for text in (str(c), ours.over(c)))]


def methods() -> Rows:
    sizes = [size for size in SIZES if size[0] < 10**6]
    yield ["rows, K, J", *map(_named, sizes)]
    for method, draws in [*((name, 1000) for name in METHODS), ("bootstrap", 20)]:
        specs = [panel(CACHE, *size) for size in sizes]
        costs = [
            (measure("infer", s, method=method, draws=draws), measure("floor", s)) for s in specs
        ]
        name = method + f", {draws} draws" * (method == "bootstrap")
        yield [name, *(f"{cost.seconds:.2g} s ({cost.over(floor)})" for cost, floor in costs)]


def models() -> Rows:
    yield ["case", "time, memory"]
    wide = simulated("jaman-inference", n=1200, K=100)
    for method in ("upos", "onestep-dantzig"):
        yield [f"`{method}`, n = 1,200, K = 100", str(measure("infer", wide, method=method))]
    for family in ("poisson", "binomial"):
        spec = simulated("bian", n=1000, family=family)
        yield [
            f"`rule`, {family}, n = 1,000, 15 covariates, with its value",
            str(measure("fit", spec)),
        ]
    arms = simulated("ninomiya-logit", n=5000, p=25, H=4) | {"propensity": {}}
    for criterion in ("ipic", "dric"):
        cost = measure("fit", arms | {"criterion": criterion})
        yield [f"`sparse-ipw`, {criterion}, N = 5,000, 4 arms, 25 covariates", str(cost)]
    grouped = arms | {
        "criterion": "ipcp",
        "penalty": "group-lasso",
        "family": "gaussian",
        "trials": 1,
    }
    yield ["the same with the group lasso and ipcp", str(measure("fit", grouped))]
    long = simulated("initiation", n=2000, J=60)
    for horizon in (12, None):
        cost = measure("fit", long | {"horizon": horizon})
        yield [f"`initiation`, 2,000 subjects, 60 months, horizon {horizon or 'none'}", str(cost)]
    weighted = dump_spec(load_spec(ROOT / "examples/nhefs-weight.yaml"))
    quick, slow = (measure("infer", weighted, method=name) for name in ("sandwich", "bootstrap"))
    yield ["`msm` on NHEFS, the three variances", str(quick)]
    yield [f"its 1,000 bootstrap refits, {slow.seconds / quick.seconds:,.0f}× as long", str(slow)]


def _named(size: tuple[int, int, int]) -> str:
    return "; ".join(f"{value:,}" for value in size)


SECTIONS: dict[str, Callable[[], Rows]] = {
    section.__name__: section
    for section in (
        small,
        large,
        lags,
        regimes,
        survival,
        imputation,
        paths,
        cliffs,
        memory,
        sweep,
        correlations,
        baselines,
        methods,
        models,
        forest_speed,
        forest_accuracy,
        signals,
        simultaneous_writers,
        sensitivity,
    )
}


def main() -> None:
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"There is no section {unknown.pop()}. They are: {', '.join(SECTIONS)}.")
    for name in sys.argv[1:] or SECTIONS:
        print(f"\n## {name}\n")
        for count, row in enumerate(SECTIONS[name]()):
            print(f"| {' | '.join(row)} |", flush=True)
            if not count:
                print("|" + " --- |" * len(row))


if __name__ == "__main__":
    main()
