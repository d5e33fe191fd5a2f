"""In memory, streamed, on threads and on a cluster that loses a worker, a fit is the same."""

import numpy as np
import pandas as pd
import pytest

import pgest
from clusters import loopback_cluster
from kit import SPEC, command, panel
from pgest.data import prepare, sample
from pgest.runtime.cluster import Cluster

METHODS = ["sandwich", "upos", "onestep-lasso"]
KEYS = {
    "covariates": ["x1", "x2", "site", "lag(x3, fill=0)"],
    "correlation": "ar1",
    "missing": "drop",
    "inference": {"methods": METHODS, "draws": 200},
}


@pytest.fixture(scope="module")
def scattered(tmp_path_factory):
    """A folder in which each subject's rows lie in several files, and its fit in one block."""
    folder = tmp_path_factory.mktemp("panel")
    frame = panel(600, keep=0.9).sample(frac=1, random_state=0)
    frame = frame.assign(
        site=np.array(["u", "v"])[frame.id % 2], y=frame.y.mask(frame.index % 50 == 0)
    )
    for part in range(3):
        frame[part::3].to_parquet(folder / f"{part}.parquet", row_group_size=200)
    return folder, pgest.fit(SPEC | KEYS, frame, jobs=1)


@pytest.fixture
def small_chunks(monkeypatch):
    for module in (prepare, sample):
        monkeypatch.setattr(module, "CHUNK_ROWS", 250)


def assert_same(found, expected, **tolerance):
    pd.testing.assert_frame_equal(found.coefficients, expected.coefficients, **tolerance)
    for method in METHODS:
        pd.testing.assert_frame_equal(
            found.inference[method], expected.inference[method], **tolerance
        )


def test_streamed_and_threaded(scattered, small_chunks, tmp_path):
    folder, expected = scattered
    streamed = pgest.fit(SPEC | KEYS, folder, jobs=2, memory_limit="1MB", scratch=str(tmp_path))
    assert list(tmp_path.glob("pgest-*/*"))
    assert_same(streamed, expected, rtol=0, atol=1e-8)
    assert_same(streamed, pgest.fit(SPEC | KEYS, folder, jobs=1), check_exact=True)


def test_infer_streams_too_and_leaves_no_temporary_file(scattered, small_chunks, tmp_path, capfd):
    folder, expected = scattered
    pgest.fit(SPEC | KEYS | {"inference": {"methods": [], "draws": 200}}, folder).save(
        tmp_path / "out"
    )
    flags = [word for method in METHODS for word in ("--method", method)]
    command(
        capfd, "infer", tmp_path / "out", *flags, "--memory-limit", "1MB", "--scratch", tmp_path
    )
    assert_same(pgest.load(tmp_path / "out"), expected, rtol=0, atol=1e-8)
    assert not list(tmp_path.glob("pgest-*"))


def test_a_cluster_that_loses_a_worker(scattered, small_chunks, tmp_path, monkeypatch):
    folder, expected = scattered
    draws = {"method": "bootstrap", "draws": 20}
    with loopback_cluster(tmp_path) as cluster:
        results, real = [], Cluster._result

        def killing(self, future):
            if len(results) == 12:
                cluster.kill_worker()
            results.append(real(self, future))
            return results[-1]

        monkeypatch.setattr(Cluster, "_result", killing)
        found = pgest.fit(SPEC | KEYS, folder, scheduler=cluster.address, memory_limit="1MB")
        resampled = found.infer(**draws)
        assert [worker.poll() is None for worker in cluster.workers] == [False, True]
    assert len(results) > 30
    assert_same(found, expected, rtol=0, atol=1e-8)
    pd.testing.assert_frame_equal(resampled, expected.infer(**draws), rtol=0, atol=1e-7)
