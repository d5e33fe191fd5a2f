"""Ninomiya's Table 5 beside the nearest points of our lasso paths.

Coefficients are for standardized variables, times 10. A row's distance from a path is its largest
difference in any coefficient, at the λ that makes this least.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import pgest

Floats = NDArray[np.float64]

SPEC = {
    "model": "sparse-ipw",
    "treatment": "treat",
    "outcome": "y",
    "penalize": "arms",
    "lambda": {"n": 400},
    "inference": {"methods": []},
}
# Unemployment separates some of the Hispanic men. This ridge stands in for the limit of that fit.
NEARLY_UNPENALIZED = {"penalty": "ridge", "ridge": 1e-4}
EARNINGS_TERMS = ["age", "educ", "hisp", "marr", "nodegree", "re74", "re75", "u74", "u75"]
EARNINGS_ROWS = {
    "black == 0": {
        "qicw": [3.97, 1.08, 0, 0, 4.42, -2.06, 0, 0.34, 1.27],
        "ipcp": [3.61, 0, 0, 0, 3.30, -1.83, 0, 0.16, 1.10],
    },
    "hisp == 1": {
        "qicw": [13.03, 0, 0, -2.77, 0, -5.04, -4.83, 0, 0],
        "ipcp": [4.19, 0, 0, 0, 0, 0, 0, 0, 0],
    },
}
BINARY_TERMS = ["age", "educ", "black", "hisp", "marr", "nodegree", "u74", "u75"]
# By the earnings that count as an event, then by criterion: the untreated, and the treated.
BINARY_ROWS = {
    0: {
        "qicw": [[0, 0, -2.27, 0, 0, 0, -1.56, 0], [0, 0, -2.21, 0.47, 0.98, -0.23, 0, -1.08]],
        "ipic": [
            [0, 0, -2.36, 0, 0, 0, -1.77, 0.18],
            [0, 0, -2.22, 0.56, 1.07, -0.33, 0.21, -1.30],
        ],
        "dric": [[0, 0, -1.55, 0, 0, 0, -0.85, 0], [0, 0, -1.81, 0.02, 0.35, 0, 0, -0.51]],
    },
    1500: {
        "qicw": [[0, 0, -3.27, 0, 0, 0, -1.11, 0], [0, 0, -2.51, 0, 1.18, -0.56, 0.82, -0.57]],
        "ipic": [[0, 0, -2.68, 0, 0, 0, -0.56, 0], [0, 0, -1.97, 0, 0.59, 0, 0, 0]],
        "dric": [[0, 0, -2.19, 0, 0, 0, -0.08, 0], [0, 0, -1.48, 0, 0.12, 0, 0, 0]],
    },
}


def standardized(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    return frame.assign(**{n: (frame[n] - frame[n].mean()) / frame[n].std() for n in names})


def path_of(fitted: Any, terms: list[str]) -> Floats:
    """(L, m): the m terms at each λ, with 0 for one that the model lacks."""
    long = fitted.path_coefficients
    wide = long.pivot(index="lambda", columns="term", values="estimate")
    return np.asarray(10 * wide.reindex(columns=terms, fill_value=0))


def distance(path: Floats, row: Any) -> float:
    return float(np.abs(path - np.ravel(row)).max(axis=1).min())


def path_without_intercepts(x: Floats, y: Floats, weights: Floats) -> Floats:
    """(L, 2·m): each arm's lasso for the mean weighted logistic loss, with no intercept.

    `x` is (N, m), `y` (N,), and `weights` (N, 2) is t/e. pgest always fits intercepts, so this
    takes proximal gradient steps of its own.
    """
    beta, path = np.zeros((x.shape[1], 2)), []
    step = 4 * len(x) / max(np.linalg.norm((x.T * w) @ x, 2) for w in weights.T)
    for lam in np.geomspace(0.15, 0.005, 400):
        for _ in range(10_000):
            errors = weights * (y[:, None] - 1 / (1 + np.exp(-x @ beta)))
            moved, before = beta + step * x.T @ errors / len(x), beta
            beta = np.sign(moved) * np.maximum(np.abs(moved) - step * lam, 0)
            if np.abs(beta - before).max() < 1e-7:
                break
        else:
            raise RuntimeError(f"The lasso did not converge at λ = {lam:.3g}.")
        path.append(10 * beta.T.ravel())
    return np.array(path)


def inverse_weights(fitted: Any, frame: pd.DataFrame) -> Floats:
    """t/e (N, 2), from the fit's logistic propensity."""
    table = fitted.coefficients
    alpha = table[table.part == "propensity"].set_index("term").estimate
    e = 1 / (1 + np.exp(-frame.assign(Intercept=1)[alpha.index] @ alpha))
    return np.column_stack([(1 - frame.treat) / (1 - e), frame.treat / e])


def earnings(data: pd.DataFrame) -> None:
    """Table 5(a), with a logistic propensity fitted within each subgroup."""
    for case, rows in EARNINGS_ROWS.items():
        frame = data.query(case).assign(y=lambda f: f.re78)
        names = [name for name in EARNINGS_TERMS if frame[name].nunique() > 1]
        frame = standardized(frame, [*names, "y"])
        for criterion, row in rows.items():
            keys = {"covariates": names, "contrast": [-1, 1], "criterion": criterion}
            fitted = pgest.fit(SPEC | keys | {"propensity": NEARLY_UNPENALIZED}, frame)
            path = path_of(fitted, [f"treat:{name}" for name in EARNINGS_TERMS])
            print(
                f"{case}, {criterion}: {distance(path, row):.2f} from the path. The paper selects "
                f"{np.count_nonzero(row)}, and we select {len(fitted.selected)}."
            )


def events(data: pd.DataFrame) -> None:
    """Table 5(b), with and without the arms' intercepts."""
    terms = [f"treat[{arm}]:{name}" for arm in (0, 1) for name in BINARY_TERMS]
    for least, rows in BINARY_ROWS.items():
        frame = standardized(data, BINARY_TERMS).assign(y=1 * (data.re78 > least))
        for criterion, row in rows.items():
            keys = {"covariates": BINARY_TERMS, "family": "binomial", "criterion": criterion}
            fitted = pgest.fit(SPEC | keys, frame)
            line = f"re78 > {least}, {criterion}: {distance(path_of(fitted, terms), row):.2f}"
            line += " from the path"
            if criterion != "dric":
                x, y = frame[BINARY_TERMS].to_numpy(), frame.y.to_numpy()
                bare = path_without_intercepts(x, y, inverse_weights(fitted, frame))
                line += f", and {distance(bare, row):.2f} from that without intercepts"
            chosen = fitted.coefficients.query("term in @terms and estimate != 0")
            print(
                f"{line}. The paper selects {np.count_nonzero(row)}, and we select {len(chosen)}."
            )


def main() -> None:
    data = pd.read_csv(Path(__file__).with_name("lalonde.csv"))
    data = data.assign(u74=1 * (data.re74 == 0), u75=1 * (data.re75 == 0))
    earnings(data)
    events(data)


if __name__ == "__main__":
    main()
