"""EconML's fits of one file. It runs in an environment of its own, which has no pgest.

python econml_jobs.py FILE METHOD prints the seconds and each row's effect, as JSON.
"""

import json
import sys
import time
import warnings
from typing import Any

import pandas as pd
from econml.dml import CausalForestDML, LinearDML
from lightgbm import LGBMClassifier, LGBMRegressor

# Slower, smaller trees than LightGBM's defaults, which overfit a few thousand rows.
CAREFUL = {"learning_rate": 0.05, "num_leaves": 12, "colsample_bytree": 0.5}


def estimator(method: str) -> Any:
    shared = {"discrete_treatment": True, "random_state": 1, "cv": 2 if "2" in method else 5}
    if method == "tuned forest":
        outcome = LGBMRegressor(n_estimators=300, verbose=-1, **CAREFUL)
        treatment = LGBMClassifier(n_estimators=120, verbose=-1, **CAREFUL)
        return CausalForestDML(model_y=outcome, model_t=treatment, n_estimators=1000, **shared)
    kind = CausalForestDML if method.startswith("forest") else LinearDML
    return kind(model_y=LGBMRegressor(verbose=-1), model_t=LGBMClassifier(verbose=-1), **shared)


def main(file: str, method: str) -> None:
    warnings.simplefilter("ignore")
    started = time.perf_counter()
    data, model = pd.read_csv(file), estimator(method)
    x = pd.get_dummies(data.drop(columns=["a", "y"]), drop_first=True).to_numpy(float)
    if method == "tuned forest":
        model.tune(data.y, data.a, X=x)
    model.fit(data.y, data.a, X=x)
    print(json.dumps([time.perf_counter() - started, model.effect(x).tolist()]))


if __name__ == "__main__":
    main(*sys.argv[1:])
