"""The time of a fit to 20 imputations of the wage panel."""

import numpy as np
import pandas as pd

from measuring import CACHE, ROOT, Rows, measure
from pgest.spec.load import dump_spec, load_spec

SHARE = 0.1


def imputation() -> Rows:
    yield ["the wage panel, with 10% missing", "time, memory", "CPU time"]
    spec = dump_spec(load_spec(ROOT / "examples/wagepan.yaml"))
    data, columns = pd.read_csv(spec["data"]["path"]), spec["covariates"]
    CACHE.mkdir(parents=True, exist_ok=True)
    for name, lacking in (("in four covariates", columns[:4]), ("in every covariate", columns)):
        gaps = np.random.default_rng(1).random((len(data), len(lacking))) < SHARE
        file = CACHE / f"wagepan-gaps-{len(lacking)}.csv"
        data.assign(**data[lacking].mask(gaps)).to_csv(file, index=False)
        cost = measure("fit", spec | {"data": str(file), "missing": "impute", "imputations": 20})
        yield [name, str(cost), f"{cost.cpu_seconds:.3g} s"]
