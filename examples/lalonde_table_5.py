"""The analyses of Ninomiya's Table 5. Coefficients are for standardized variables, times 10."""

from pathlib import Path
from typing import Any

import pandas as pd

import pgest

SHARED = ["age", "educ", "hisp", "marr", "nodegree", "u74", "u75"]
SPEC = {"model": "sparse-ipw", "treatment": "treat", "outcome": "y", "inference": {"methods": []}}


def slopes(frame: pd.DataFrame, names: list[str], **keys: Any) -> pd.Series:
    names = [name for name in names if frame[name].nunique() > 1]
    frame = frame.assign(**{name: frame[name] / frame[name].std() for name in names})
    table = pgest.fit(SPEC | {"covariates": names} | keys, frame).coefficients
    return 10 * table[table.part == "blip"].set_index("term").estimate.filter(like=":")


def main() -> None:
    data = pd.read_csv(Path(__file__).with_name("lalonde.csv"))
    data = data.assign(u74=1 * (data.re74 == 0), u75=1 * (data.re75 == 0))
    found = {}
    for case in ("black == 0", "hisp == 1"):
        frame = data.query(case).assign(y=lambda f: f.re78 / f.re78.std())
        # The groups are too small for a propensity model, and the trial was randomized.
        keys = {"contrast": [-1, 1], "propensity": {"value": frame.treat.mean()}}
        for name in ("qicw", "ipcp"):
            found[case, name] = slopes(frame, [*SHARED, "re74", "re75"], criterion=name, **keys)
    for least in (0, 1500):
        frame = data.assign(y=1 * (data.re78 > least))
        for name in ("qicw", "ipic", "dric"):
            both = slopes(frame, [*SHARED, "black"], criterion=name, family="binomial")
            found[f"re78 > {least}", name] = both.filter(like="[")
    for (case, name), values in found.items():
        chosen = ", ".join(f"{term} {value:.2f}" for term, value in values.items() if value)
        print(f"{case}, {name}: {chosen or 'none'}")


if __name__ == "__main__":
    main()
