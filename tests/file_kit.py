"""One small panel, and ways to write it that the tests of input share."""

import bz2
import gzip
import lzma
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata

import pgest
from kit import PANEL, fit, panel, part

SITES = {1: "east", 2: "north", 3: "west"}
FRAME = panel(40, 4, width=3).round(3).rename(columns={"x1": "x"}).drop(columns=["x2", "x3"])
FRAME["site"] = (FRAME.id % 3 + 1).map(SITES)
CODED = FRAME.assign(site=FRAME.id % 3 + 1)
SPEC = PANEL | {"covariates": ["x", "site"], "penalty": "none", "correlation": "ar1"}
EXPECTED = part(fit(SPEC, FRAME))


def write_zip(frame, path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("export/data.csv", frame.to_csv(index=False))


def write_r(frame, path, **options):
    plain = frame.astype({c: object for c in frame if pd.api.types.is_string_dtype(frame[c])})
    rdata.write_rds(path, plain.reset_index(drop=True), **options)


def packed(compress):
    return lambda frame, path: path.write_bytes(compress(frame.to_csv(index=False).encode()))


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "gz": packed(gzip.compress),
    "bz2": packed(bz2.compress),
    "xz": packed(lzma.compress),
    "zip": write_zip,
    "parquet": lambda frame, path: frame.to_parquet(path, index=False),
    "feather": lambda frame, path: frame.reset_index(drop=True).to_feather(path),
    "dta": lambda frame, path, **labels: pyreadstat.write_dta(frame, str(path), **labels),
    "sav": lambda frame, path, **labels: pyreadstat.write_sav(frame, str(path), **labels),
    "xpt": lambda frame, path, **formats: pyreadstat.write_xport(frame, str(path), **formats),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "rds": write_r,
}


def written(folder, frame, kind="csv", **options):
    path = folder / f"data.{kind}"
    WRITERS[kind](frame, path, **options)
    return path


def assert_same(fitted, expected=EXPECTED):
    np.testing.assert_allclose(part(fitted), expected, rtol=1e-6)


def said(fitted, words):
    return [text for text in fitted.warnings if words in text]


def refused(words, *arguments, **keys):
    """The message with which a fit is refused, which must hold the words."""
    with pytest.raises(pgest.InputError) as caught:
        fit(*arguments, **keys)
    assert words in str(caught.value)
    return str(caught.value)


def widened(frame, names=("x", "a", "y"), pattern="{name}_{time}"):
    wide = frame.pivot(index="id", columns="time", values=list(names))
    wide.columns = [pattern.format(name=name, time=time) for name, time in wide.columns]
    fixed = frame.drop(columns=[*names, "time"]).groupby("id").first()
    return fixed.join(wide).reset_index()
