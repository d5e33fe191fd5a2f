"""Synthetic panels of any size, written once to a cache folder."""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import csv

ROWS_AT_ONCE = 500_000


def panel(folder: Path, rows: int, width: int, visits: int, ragged: bool = False) -> dict[str, Any]:
    """The spec of a Parquet panel of `width` covariates, three of which modify the effect.

    Each subject has `visits` rows; if `ragged`, from 1 up to that.
    """
    path = folder / f"panel-{rows}-{width}-{visits}{'-ragged' * ragged}.parquet"
    names = [f"x{j + 1}" for j in range(width)]
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        rng = np.random.default_rng(1)
        sizes = np.full(rows // visits, visits)
        if ragged:
            sizes = np.rint(np.linspace(18, visits, 2 * rows // (visits + 18))).astype(int)
        ids = np.repeat(np.arange(len(sizes)), sizes)
        times = np.arange(len(ids)) - (np.cumsum(sizes) - sizes)[ids]
        own, writer = rng.standard_normal(len(sizes)), None
        for first in range(0, len(ids), ROWS_AT_ONCE):
            at = slice(first, first + ROWS_AT_ONCE)
            x = rng.standard_normal((width, len(ids[at])))
            a = (rng.logistic(size=x.shape[1]) < 0.5 * x[0] - 0.4 * x[1]).astype(np.int64)
            y = x[:5].sum(axis=0) + a * (1 + x[0] - x[1] + 0.5 * x[2]) + own[ids[at]]
            roles = {"id": ids[at], "time": times[at], "a": a, "y": rng.normal(y)}
            table = pa.table(roles | dict(zip(names, x, strict=True)))
            writer = writer or pq.ParquetWriter(path.with_suffix(".part"), table.schema)
            writer.write_table(table)
        assert writer is not None
        writer.close()
        path.with_suffix(".part").rename(path)
    roles = {"id": "id", "time": "time", "treatment": "a", "outcome": "y"}
    return {"data": str(path), **roles, "covariates": names, "correlation": "exchangeable"}


def as_csv(spec: dict[str, Any]) -> dict[str, Any]:
    path = Path(spec["data"]).with_suffix(".csv")
    if not path.exists():
        csv.write_csv(pq.read_table(spec["data"]), path.with_suffix(".part"))
        path.with_suffix(".part").rename(path)
    return spec | {"data": str(path)}
