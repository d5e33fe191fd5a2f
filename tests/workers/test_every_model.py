"""Every model gives one result in memory, streamed, on threads and on a cluster."""

import numpy as np
import pandas as pd
import pytest

import pgest
from clusters import loopback_cluster
from kit import PANEL, panel
from pgest.data import budget, prepare, sample
from pgest.runtime.cluster import Cluster
from pgest.spec.load import SPECS

COMMON = PANEL | {"covariates": ["x1", "x2", "site"], "inference": {"methods": ["sandwich"]}}
KEYS = {
    "snmm": {"lambda": {"n": 5}, "criterion": "cv", "correlation": "unstructured"},
    "rule": {"lambda": {"n": 4}, "family": "binomial", "outcome": "event"},
    "regime": {"lambda": {"n": 4}, "outcome_at": "sum", "folds": 2},
    "sparse-ipw": {"lambda": {"n": 4}},
    "msm": {"modifiers": ["site"], "truncate": 0.05},
    "initiation": {"modifiers": ["site"], "degree": 1},
}


def study(model):
    frame = panel(900, 1) if model == "sparse-ipw" else panel(300, 3)
    if model == "initiation":
        frame["a"] = frame.groupby("id").a.cummax()
    frame = frame.assign(site=np.array(["u", "v"])[frame.id % 2], event=1 * (frame.y > 3))
    return COMMON | {"model": model} | KEYS[model], frame.sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with loopback_cluster(tmp_path_factory.mktemp("cluster"), 1) as started:
        yield started


@pytest.mark.parametrize("model", SPECS)
def test_where_the_work_runs_changes_no_result(model, cluster, tmp_path, monkeypatch):
    spec, frame = study(model)
    expected = pgest.fit(spec, frame, jobs=1)
    frame.to_parquet(file := tmp_path / "data.parquet", row_group_size=200)
    for module in (prepare, sample):
        monkeypatch.setattr(module, "CHUNK_ROWS", 450)
    monkeypatch.setattr(budget, "BLOCK_ROWS", 230)
    sent, real = [], Cluster._result
    monkeypatch.setattr(Cluster, "_result", lambda *given: sent.append(1) or real(*given))
    streamed = {"memory_limit": "1MB", "scratch": str(tmp_path)}
    for where in ({"jobs": 2}, streamed | {"jobs": 1}, streamed | {"scheduler": cluster.address}):
        found = pgest.fit(spec, file, **where)
        assert bool(list(tmp_path.glob("pgest-*/*"))) == ("scratch" in where)
        assert bool(sent) == ("scheduler" in where)
        for ours, theirs in (
            (found.coefficients, expected.coefficients),
            (found.inference["sandwich"], expected.inference["sandwich"]),
        ):
            pd.testing.assert_frame_equal(ours, theirs, rtol=0, atol=1e-7)
