"""What is measured on each data set, and the range in which each mean must lie."""

import re
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pgest
from studies.designs.packaged import Packaged
from studies.designs.shapes import BothWrong, Clinic
from studies.means import Cell, Measures

COVERS, RARE = (0.93, 0.97), (0, 0.05)
POPULATION = 200_000  # rows, on which the target of a chosen model is found


def intervals(
    design: Any, spec: Any, truth: dict[str, float], rng: np.random.Generator
) -> Measures:
    """The default one-step intervals of the true terms, with and without learners."""
    data, values, found = design.draw(rng), np.array(list(truth.values())), {}
    for learners in ("linear", "flexible"):
        fit = pgest.fit(spec | {"learners": learners}, data, jobs=1)
        rows = fit.inference["onestep-full"].set_index("term").loc[list(truth)]
        covers = ((rows.lower <= values) & (values <= rows.upper)).to_numpy()
        found |= {
            f"{learners} length": (rows.upper - rows.lower).mean(),
            f"{learners} coverage": covers.mean(),
            f"{learners} main bias": rows.estimate.iloc[0] - values[0],
            f"{learners} main coverage": covers[0],
            f"{learners} warned": "nonlinear-confounder" in fit.warning_codes,
        }
    return found


def searched(design: Any, keys: dict[str, Any], rng: np.random.Generator) -> Measures:
    """With no modification: whether anything is found, and whether the ranking seems real."""
    fit = pgest.fit(design.spec | {"discover": True} | keys, design.draw(rng), jobs=1)
    return {
        "any discovered": bool(fit.discovered),
        "any selected": bool(fit.selected),
        "calibration rejects": fit.calibrate().attrs["p_value"] < 0.05,
    }


def always_ranked(design: Any, rng: np.random.Generator) -> Measures:
    """With no penalty every fold has a ranking, so the test cannot be spared by an empty model."""
    fit = pgest.fit(design.spec | {"penalty": "none"}, design.draw(rng), jobs=1)
    quarters = fit.calibrate()
    return {
        "calibration rejects": quarters.attrs["p_value"] < 0.05,
        "quarters' coverage": ((quarters.lower <= 0.5) & (quarters.upper >= 0.5)).mean(),
    }


def errors(design: Clinic, rng: np.random.Generator) -> Measures:
    """The error of the predicted effects, with and without the search; and `split` after it."""
    data, found = design.draw(rng), {}
    for name, keys in (("linear", {}), ("discover", {"discover": True})):
        fit = pgest.fit(design.spec | keys, data, jobs=1)
        found[f"{name} error"] = np.sqrt(((fit.predict(data).effect - data.effect) ** 2).mean())
    return found | _split_coverage(fit, design, by_overlap=True)


def split_only(design: Clinic, keys: dict[str, Any], rng: np.random.Generator) -> Measures:
    spec = design.spec | keys | {"inference": {"methods": ["split"]}}
    fit = pgest.fit(spec, design.draw(rng), jobs=1)
    return _split_coverage(fit, design, by_overlap=keys.get("model") != "sparse-ipw")


def _split_coverage(fit: pgest.Fit, design: Clinic, by_overlap: bool) -> Measures:
    """Of the coefficients of the closest model in the chosen terms."""
    rows = fit.inference["split"]
    rows = rows[(rows.term == "a") | rows.term.str.startswith("a:")]
    everyone = _population(design)
    x = np.column_stack([evaluate(term[2:], everyone) for term in rows.term])
    weights = (everyone.chance * (1 - everyone.chance)).to_numpy() ** by_overlap
    truth = np.linalg.solve((x.T * weights) @ x, (x.T * weights) @ everyone.effect)
    return {
        "split covers": ((rows.lower <= truth) & (truth <= rows.upper)).sum(),
        "terms": len(rows),
    }


_populations: dict[Clinic, pd.DataFrame] = {}


def _population(design: Clinic) -> pd.DataFrame:
    if design not in _populations:
        large = Clinic(POPULATION, design.effect, design.family, design.curved)
        _populations[design] = large.draw(np.random.default_rng(0))
    return _populations[design]


def evaluate(term: str, data: pd.DataFrame) -> np.ndarray:
    """A term's column, by pandas and not by pgest. The empty term is the intercept."""
    column = np.ones(len(data))
    for factor in filter(None, term.split(":")):
        if level := re.fullmatch(r"(\w+)\[T\.(\w+)\]", factor):
            column = column * (data[level[1]] == level[2]).to_numpy()
        else:
            values = 1.0 * data.eval(re.sub(r"^(I|pos)\(", "(", factor)).to_numpy()
            column = column * (np.maximum(values, 0) if factor.startswith("pos(") else values)
    return column


def _paper(name: str, design: str, longest: float, **parameters: Any) -> Cell:
    packaged = Packaged(design, {"n": 500} | parameters)
    spec, truth = packaged.spec_and_truth()
    measure = partial(intervals, packaged, spec, {term: b for term, b in truth.items() if b})
    targets = {"flexible length over linear length": (0, longest), "flexible coverage": COVERS}
    return Cell(name, measure, targets | {"linear coverage": None, "linear warned": (0, 0.02)})


NULL = {"any discovered": RARE, "any selected": RARE, "calibration rejects": (0, 0.06)}
SPLIT = {"split covers over terms": COVERS}
WRONG = BothWrong()
CELLS = [
    _paper("jaman-estimation", "jaman-estimation", 0.5),
    _paper("jaman-inference", "jaman-inference", 0.7),
    _paper("jaman-estimation, made linear", "jaman-estimation", 1.05, nonlinear=0),
    Cell(
        "both linear models wrong",
        partial(intervals, WRONG, WRONG.spec, {"a": 0.5, "a:l1": 0.6, "a:l3": -0.5}),
        {"flexible main bias": (-0.05, 0.05)}
        | dict.fromkeys(["flexible main coverage", "flexible coverage", "linear main bias"])
        | {"linear warned": (0.95, 1)},
    ),
    Cell("no modification, clinic", partial(searched, Clinic(effect="constant"), {}), NULL),
    Cell("no modification, panel", partial(searched, BothWrong(300, 4, (0, 0)), {}), NULL),
    Cell(
        "no modification, binary rule",
        partial(
            searched, Clinic(1500, "constant", "binomial"), {"model": "rule", "family": "binomial"}
        ),
        NULL | {"any selected": None},
    ),
    Cell(
        "no modification, no penalty",
        partial(always_ranked, Clinic(effect="constant", curved=False)),
        {"calibration rejects": (0, 0.06), "quarters' coverage": COVERS},
    ),
    Cell(
        "linear truth",
        partial(errors, Clinic(effect="linear", curved=False)),
        {"discover error over linear error": (0, 1.1)} | SPLIT,
    ),
    Cell("shapes", partial(errors, Clinic()), {"discover error over linear error": None} | SPLIT),
    *(
        Cell(f"split, {model}", partial(split_only, Clinic(curved=False), {"model": model}), SPLIT)
        for model in ("snmm", "rule", "sparse-ipw")
    ),
]
