"""Synthetic panels of any size, written once to a cache folder."""

from pathlib import Path
from typing import Any, NamedTuple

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


class Study(NamedTuple):
    """The sizes of a study that any model can be fitted to.

    The `candidates` are the first of the covariates. The `factors` are further covariates.
    """

    subjects: int = 4_000
    visits: int = 4
    covariates: int = 10
    candidates: int = 4
    levels: int = 8
    arms: int = 2
    factors: int = 1

    def spec(self, folder: Path, model: str) -> dict[str, Any]:
        """A point treatment's subjects have one row. Under `initiation`, treatment goes on."""
        visits = 1 if model == "sparse-ipw" else self.visits
        names = [f"x{j + 1}" for j in range(max(self.covariates, self.candidates))]
        factors = [f"f{j + 1}" for j in range(self.factors)]
        path = folder / f"study-{model}-{'-'.join(map(str, self))}.parquet"
        if not path.exists():
            folder.mkdir(parents=True, exist_ok=True)
            pq.write_table(pa.table(self._columns(model, visits, names, factors)), path)
        roles = {"id": "id", "time": "time", "treatment": "a", "outcome": "y", "model": model}
        categories = [f"C({name})" for name in factors]
        terms = {"covariates": names + categories, "modifiers": names[: self.candidates]}
        return {"data": str(path), **roles, **terms}

    def _columns(self, model: str, visits: int, names: list[str], factors: list[str]) -> Any:
        rng = np.random.default_rng(1)
        ids, times = (index.ravel() for index in np.indices((self.subjects, visits)))
        x = rng.standard_normal((len(names), len(ids)))
        if model == "msm":  # its modifiers are measured once
            x[: self.candidates] = x[: self.candidates, ids * visits]
        a = 1 * (rng.logistic(size=len(ids)) < 0.2 * x[0] - 0.2 * x[1])
        if model == "initiation":
            starts = rng.logistic(size=len(ids)) < 0.2 * x[0] - np.log(visits)
            a = 1 * np.logical_or.accumulate(starts.reshape(-1, visits), axis=1).ravel()
        elif self.arms > 2:
            a = rng.integers(self.arms, size=len(ids))
        mean = x[:3].sum(axis=0) + (a > 0) * (1 + x[0] - x[1])
        y = rng.normal(mean + rng.standard_normal(self.subjects)[ids])
        levels = {name: rng.integers(self.levels, size=self.subjects)[ids] for name in factors}
        return (
            {"id": ids, "time": times, "a": a, "y": y} | dict(zip(names, x, strict=True)) | levels
        )
