"""A format is told by its content, and no part of a file is lost without a word."""

import gzip
import pickle
import shutil
import uuid
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import rdata

import pgest
from file_kit import CODED, FRAME, SPEC, WRITERS, assert_same, refused, said, write_zip, written
from kit import fit, part


@pytest.mark.parametrize("kind", WRITERS)
def test_the_name_of_a_file_does_not_matter(tmp_path, kind):
    path = written(tmp_path, FRAME, kind).rename(tmp_path / ("d.csv" if kind != "csv" else "d.xls"))
    assert_same(fit(SPEC, path))


@pytest.mark.parametrize("kind", ["dta", "parquet", "xlsx", "rds"])
def test_any_format_may_be_packed(tmp_path, kind):
    inner = written(tmp_path, FRAME, kind)
    content = gzip.decompress(inner.read_bytes()) if kind == "rds" else inner.read_bytes()
    (tmp_path / "d.gz").write_bytes(gzip.compress(content))
    with zipfile.ZipFile(tmp_path / "d.zip", "w") as archive:
        archive.writestr(inner.name, content)
        archive.writestr("README.txt", "About the study")
    assert_same(fit(SPEC, tmp_path / "d.gz"))
    fitted = fit(SPEC, tmp_path / "d.zip")
    assert said(fitted, "2 files, only")
    fitted.save(tmp_path / "out")
    stored = pgest.load(tmp_path / "out").infer("sandwich")
    pd.testing.assert_frame_equal(stored, fitted.inference["sandwich"])


def test_one_of_several_tables_is_named(tmp_path):
    write_zip(FRAME, tmp_path / "d.zip")
    with zipfile.ZipFile(tmp_path / "d.zip", "a") as archive:
        archive.writestr("other.csv", "a,y\n1,2\n")
    numbers = CODED.astype(float)
    rdata.write_rda(tmp_path / "d.RData", {"data.csv": numbers, "half": numbers[:80], "n": 3})
    spec = SPEC | {"covariates": ["x", "C(site)"]}
    for name in ("d.zip", "d.RData"):
        refused("data.member", spec, tmp_path / name)
        assert_same(fit(spec | {"data": {"path": tmp_path / name, "member": "data.csv"}}))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"%PDF-1.7\n", "a PDF document"),
        (b"SQLite format 3\0", "an SQLite database"),
        (pickle.dumps([1]), "pickle"),
        (FRAME.to_json(orient="records").encode(), "JSON"),
        (FRAME.to_html().encode(), "HTML"),
        (b"\x07\0\x01\x02" * 9, "not a text file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_format_that_is_not_read_is_named(tmp_path, content, words):
    (tmp_path / "d.csv").write_bytes(content)
    assert "pgest reads delimited text" in refused(words, SPEC, tmp_path / "d.csv")


@pytest.mark.parametrize("kind", sorted(set(WRITERS) - {"csv"}))
@pytest.mark.parametrize("lost", [3, 160])
def test_a_file_that_is_cut_off_is_refused(tmp_path, kind, lost):
    path = written(tmp_path, FRAME, kind)
    path.write_bytes(path.read_bytes()[: -lost - 50 * (kind == "dta")])
    refused(path.name, SPEC, path)


def test_a_parquet_folder_loses_no_part(tmp_path):
    FRAME.to_parquet(tmp_path / "d", partition_cols=["time"])
    shutil.move(tmp_path / "d/time=1", tmp_path / "elsewhere")
    (tmp_path / "d/time=1").symlink_to(tmp_path / "elsewhere")
    next((tmp_path / "d/time=2").iterdir()).rename(tmp_path / "d/time=2/000000_0")
    (tmp_path / "d/_SUCCESS").touch()
    (tmp_path / "d/late.csv").write_text("id\n1\n")
    fitted = fit(SPEC, tmp_path / "d")
    assert_same(fitted)
    assert said(fitted, "were not read (.csv)")
    shutil.rmtree(tmp_path / "elsewhere")
    refused("time=1", SPEC, tmp_path / "d")


@pytest.mark.parametrize("place", ["last", "middle"])
@pytest.mark.parametrize("rows", [[5], [5, 90]], ids=str)
def test_stray_quotation_marks_swallow_no_row(tmp_path, place, rows):
    frame = FRAME.copy()
    frame.insert(2 if place == "middle" else len(frame.columns), "note", "fine")
    frame.loc[rows, "note"] = "STRAY"
    (tmp_path / "d.csv").write_text(frame.to_csv(index=False).replace("STRAY", '"he said'))
    fitted = fit(SPEC, tmp_path / "d.csv")
    assert_same(fitted)
    assert said(fitted, "first in line 7")


def test_a_cell_of_several_lines_may_stand_beside_inches(tmp_path):
    frame = FRAME.assign(note="fine")
    frame.loc[[3, 9], "note"] = ["one,\ntwo\nthree", "INCHES"]
    text = frame.to_csv(index=False).replace("INCHES", "5' 11\"")
    (tmp_path / "d.csv").write_text(text)
    assert_same(fit(SPEC, tmp_path / "d.csv"))
    (tmp_path / "d.csv").write_text(text.replace('three"', "three").replace('11"', "11"))
    refused("never closed, in line 5", SPEC, tmp_path / "d.csv")


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
def test_a_row_of_labels_is_named_and_can_be_skipped(tmp_path, kind):
    labels = pd.DataFrame([[f"The {name}" for name in FRAME]], columns=FRAME.columns)
    path = written(tmp_path, pd.concat([labels, FRAME]), kind)
    assert " 2 of data." in refused("skip_rows: 1", SPEC, path)
    assert_same(fit(SPEC | {"data": {"path": path, "skip_rows": 1}}))


def test_a_workbooks_numbers_stay_numbers_beside_decimal_commas(tmp_path):
    commas = FRAME.y.round(2).map(lambda value: f"{value:.2f}".replace(".", ","))
    frame = FRAME.assign(y=commas.where(FRAME.index % 2 == 0, FRAME.y.round(2)))
    assert_same(fit(SPEC, written(tmp_path, frame, "xlsx")), part(fit(SPEC, FRAME.round({"y": 2}))))


@pytest.mark.parametrize(
    ("cell", "value", "words"),
    [("E5", "#REF!", "'#REF!'"), ("F5", "#DIV/0!", "'#DIV/0!'"), ("E5", "=1+1", "no stored value")],
)
def test_a_spreadsheets_errors_and_bare_formulas_are_no_empty_cells(tmp_path, cell, value, words):
    path = written(tmp_path, FRAME, "xlsx")
    book = openpyxl.load_workbook(path)
    book.active[cell] = value
    book.save(path)
    assert "row 5 of" in refused(words, SPEC, path, missing="drop")
    assert fit(SPEC, path, covariates=[]).summary["n_rows"] == len(FRAME)


def test_types_that_parquet_has_are_believed(tmp_path):
    ids = pa.array([uuid.UUID(int=2**127 + int(i)).bytes for i in FRAME.id], pa.binary(16))
    frame = CODED.assign(site=CODED.site.astype("category"), x=pd.to_timedelta(FRAME.x, "D"))
    table = pa.Table.from_pandas(frame.assign(tags=[[1]] * len(frame)))
    pq.write_table(table.set_column(0, "id", ids), tmp_path / "d.parquet")
    fitted = fit(SPEC, tmp_path / "d.parquet")
    assert_same(fitted)
    assert fitted.summary["data"]["readings"] == ["The durations in x are in days."]


@pytest.mark.parametrize(
    ("kind", "shown", "unit", "origin"),
    [
        ("dta", "%tdDD/NN/CCYY", 1, "1960-01-01"),
        ("dta", "%tcHH:MM", 86_400_000, "1960-01-01"),
        ("xpt", "MONYY7.", 1, "1960-01-01"),
        ("xpt", "E8601DT19.", 86_400, "1960-01-01"),
        ("sav", "MOYR8", 86_400, "1582-10-14"),
    ],
)
def test_a_date_is_a_date_whatever_its_display(tmp_path, kind, shown, unit, origin):
    months = np.datetime64("2020-12") + FRAME.time.to_numpy()
    days = (months.astype("datetime64[D]") - np.datetime64(origin)).astype(float)
    frame = FRAME.assign(time=days * unit, unused=1e15)
    path = written(tmp_path, frame, kind, variable_format={"time": shown, "unused": shown})
    fitted = fit(SPEC, path)
    assert_same(fitted)
    assert fitted.summary["data"]["time"]["unit"] == "month"


def test_a_date_in_single_precision_is_read(tmp_path):
    frame = FRAME.assign(time=(22_000 + 7 * FRAME.time).astype("float32"))
    frame.to_stata(tmp_path / "d.dta", write_index=False)
    content = (tmp_path / "d.dta").read_bytes()
    assert content.count(b"%9.0g") == 1
    (tmp_path / "d.dta").write_bytes(content.replace(b"%9.0g", b"%td\0\0"))
    assert fit(SPEC, tmp_path / "d.dta").summary["data"]["time"]["unit"] == "day"


def in_r(values, **attributes):
    """The lines of a vector in R's text serialization, whose kind its first value gives."""
    values = [values] if isinstance(values, str) else list(values)
    kind = {list: 19, str: 16, float: 14, int: 13}[type(values[0])]
    lines = [kind + 512 * bool(attributes), len(values)]
    for value in values:
        lines += {19: value, 16: [262153, len(str(value)), value]}.get(kind, [value])
    for name, vector in attributes.items():
        lines += [1026, 1, 262153, len(name), name, *vector]
    return lines + [254] * bool(attributes)


@pytest.mark.parametrize("time", ["Date", "POSIXct", "difftime", "ordered"])
def test_the_classes_of_r_are_believed(tmp_path, time):
    steps = FRAME.time.astype(float)
    about = {"class": in_r(time), "units": in_r("weeks"), "tzone": in_r("UTC")}
    times = in_r((18_000 + steps) * (86_400 if time == "POSIXct" else 1), **about)
    if time == "ordered":
        levels = {"levels": in_r(["d", "c", "b", "a"]), "class": in_r(["ordered", "factor"])}
        times = in_r(FRAME.time + 1, **levels)
    labels = in_r([1.0, 2.0], names=in_r(["Drug", "Placebo"]))
    columns = {name: in_r(FRAME[name]) for name in ("id", "x", "y", "site")}
    columns |= {"time": times, "a": in_r(2.0 - FRAME.a, labels=labels)}
    about = {"names": in_r(columns), "class": in_r(["tbl_df", "data.frame"])}
    lines = ["A", 2, 262912, 131840, *in_r(columns.values(), **about)]
    (tmp_path / "d.rds").write_text("".join(f"{line}\n" for line in lines))
    fitted = fit(SPEC, tmp_path / "d.rds", treatment={"column": "a", "treated": "Drug"})
    assert_same(fitted)
    assert fitted.summary["data"]["time"]["size"] == (7 if time == "difftime" else 1)
