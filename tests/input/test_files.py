"""An ordinary file gives the result of a clean one, or a message that names the cause."""

import csv
import gzip
import io
import re

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import pgest
from kit import PANEL, fit, panel, part

SPEC = PANEL | {"covariates": ["x1", "x2", "site"], "penalty": "none", "correlation": "ar1"}
FRAME = panel(40, 3, width=3).round(3).drop(columns="x3")
FRAME = FRAME.assign(x2=(1000 * FRAME.x2 + 0.5), site=np.array(["Orléans", "Köln"])[FRAME.id % 2])
CLEAN = FRAME.to_csv(index=False)
EXPECTED = part(fit(SPEC, FRAME))


def grouped(thousands, decimal):
    marks = str.maketrans({",": thousands, ".": decimal})
    return FRAME.assign(
        **{c: FRAME[c].map(lambda v: f"{v:,.3f}".translate(marks)) for c in ("x1", "x2", "y")}
    )


def with_cell(text, column="x1", row=5):
    return FRAME.astype({column: object}).assign(
        **{column: lambda f: f[column].mask(f.index == row, text)}
    )


def read(tmp_path, content, name="data.csv", **keys):
    if isinstance(content, pd.DataFrame):
        content = content.to_csv(index=False)
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return fit(SPEC | keys, tmp_path / name)


FORMS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows": CLEAN.encode("cp1252"),
    "semicolons": FRAME.to_csv(index=False, sep=";"),
    "tabs": FRAME.to_csv(index=False, sep="\t"),
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "thousands": grouped(",", ".").to_csv(index=False),
    "german thousands": grouped(".", ",").to_csv(index=False, sep=";"),
    "french thousands": grouped("\u202f", ",").to_csv(index=False, sep=";"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "gzip": gzip.compress(CLEAN.encode()),
    "titles": "Export of 1 May, ward 3\n\n" + CLEAN,
    "excel's titles": "Export,,,,,,\n,,,,,,\n" + CLEAN,
    "excel's hint": "sep=;\n" + FRAME.to_csv(index=False, sep=";"),
    "empty rows": CLEAN.replace("\n3,", "\n\n,,,,,,\n  \n3,") + "\n\n",
    "row names": FRAME.to_csv(quoting=csv.QUOTE_NONNUMERIC),
    "row names without a heading": FRAME.to_csv(index_label=False),
    "spaces": CLEAN.replace(",", " , "),
    "capitals": FRAME.rename(columns=str.upper).to_csv(index=False),
    "last delimiter": CLEAN.replace("\n", ",\n"),
    "gaps in an unused column": FRAME.assign(note=["a\nb", None, "?"] * 40),
    "true and false": FRAME.assign(a=FRAME.a.map({0: "FALSE", 1: "TRUE"})),
    "yes and no": FRAME.assign(a=FRAME.a.map({0: "No", 1: "yes"})),
    "dates": FRAME.assign(time=FRAME.time.map({0: "2020-01-31", 1: "2020-02-29", 2: "2020-03-31"})),
    "day first": FRAME.assign(
        time=FRAME.time.map({0: "29/01/2020", 1: "05/02/2020", 2: "12/02/2020"})
    ),
    "sas dates": FRAME.assign(
        time=FRAME.time.map({0: "01JAN2020", 1: "01JAN2021", 2: "01JAN2022"})
    ),
    "padded ids": FRAME.assign(id=FRAME.id.map(lambda i: "0" * i + "7")),
    "long ids": FRAME.assign(id=FRAME.id.map(lambda i: str(10**22 + i))),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_text(tmp_path, form):
    pd.testing.assert_series_equal(part(read(tmp_path, FORMS[form])), EXPECTED, rtol=1e-7)


def folder(path):
    FRAME.assign(site=FRAME.site.astype("category")).to_parquet(path, partition_cols=["time"])


WRITERS = {
    "one.parquet": FRAME.to_parquet,
    "folder": folder,
    "a.dta": lambda path: pyreadstat.write_dta(FRAME, str(path)),
    "a.sav": lambda path: pyreadstat.write_sav(FRAME, str(path)),
    "a.xpt": lambda path: pyreadstat.write_xport(FRAME, str(path)),
    "a.xlsx": lambda path: FRAME.to_excel(path, index=False, startrow=2),
}


@pytest.mark.parametrize("name", WRITERS)
def test_other_formats(tmp_path, name):
    WRITERS[name](tmp_path / name)
    pd.testing.assert_series_equal(part(fit(SPEC, tmp_path / name)), EXPECTED, rtol=1e-7)


@pytest.mark.parametrize(
    "suffix", [".parquet", ".dta", ".sas7bdat", ".xpt", ".sav", ".xlsx", ".csv.gz"]
)
def test_a_damaged_file_is_named(tmp_path, suffix):
    with pytest.raises(pgest.InputError, match=f"bad{suffix}"):
        read(tmp_path, gzip.compress(CLEAN.encode())[:200], f"bad{suffix}")


@pytest.mark.parametrize("mark", ["NA", ".", "N/A", "", " "])
def test_marks_of_missing_values(tmp_path, mark):
    with pytest.raises(pgest.InputError, match="'x1' has a missing value in line 7 "):
        read(tmp_path, with_cell(mark))
    fitted = read(tmp_path, with_cell(mark), missing="drop")
    assert fitted.summary["data"]["dropped"] == {"missing x1": 1}
    np.testing.assert_allclose(part(fitted), part(fit(SPEC, FRAME.drop(index=5))))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (with_cell("refused"), "'x1' has 'refused', which is not a number, in line 7"),
        (with_cell("inf"), "line 7"),
        (with_cell("<0.01", "y"), "'y' has '<0.01'"),
        (with_cell("köln", "site"), "differ only in case"),
        (FRAME.assign(a=FRAME.a + 1), "treated: "),
        (FRAME.assign(time=FRAME.time.map(lambda t: f"0{t + 1}/04/2020")), "time.format"),
        (FRAME.assign(id=FRAME.id.map(lambda i: f"1.{i}E+15")), "lost digits"),
        (FRAME.assign(x1="1,234", x2=FRAME.id, y=FRAME.time), "data.decimal"),
        (CLEAN.replace("x2", "x1"), "2 columns"),
        (CLEAN + "1,2\n", "2 cells"),
        (CLEAN.partition("\n")[0], "no rows"),
        ("", "no header"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_what_is_ambiguous_or_wrong_is_said(tmp_path, content, words):
    with pytest.raises(pgest.InputError, match=re.escape(words)):
        read(tmp_path, content)


def test_the_keys_that_settle_it(tmp_path):
    frame = with_cell("-99").assign(
        a=FRAME.a.map({0: "usual", 1: "drug"}),
        time=FRAME.time.map(lambda t: f"0{t + 1}/04/2020"),
        site=FRAME.site.map({"Orléans": "Łódź", "Köln": "Kraków"}),
    )
    (tmp_path / "d.txt").write_bytes(frame.to_csv(index=False, sep="#").encode("cp1250"))
    keys = {
        "data": {
            "path": tmp_path / "d.txt",
            "delimiter": "#",
            "encoding": "cp1250",
            "na_values": [-99],
        },
        "treatment": {"column": "a", "treated": "drug"},
        "time": {"column": "time", "format": "%d/%m/%Y"},
    }
    found = part(fit(SPEC | keys, missing="drop"))
    np.testing.assert_allclose(found, part(fit(SPEC, FRAME.drop(index=5))))
    assert found.index[-1] == "a:site[T.Łódź]"


@pytest.mark.parametrize(
    "name", ["age at entry", "b.m.i", "durée", "no", "on", "C", "log", "2020", "a+b (%)"]
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_odd_column_names_in_a_spec_from_notepad(tmp_path, name, encoding):
    FRAME.rename(columns={"x1": name}).to_csv(tmp_path / "d.csv", index=False)
    text = io.StringIO(newline="\r\n")
    text.write("data: d.csv\nid: id\ntime: time\ntreatment:\ta\noutcome: y\npenalty: none\n")
    text.write(f"correlation: ar1\ncovariates:\n\t- {name}\n\t- x2\n\t- site\n")
    (tmp_path / "spec.yaml.txt").write_bytes(text.getvalue().encode(encoding))
    found = part(pgest.fit(tmp_path / "spec.yaml.txt", jobs=1))
    assert found[f"a:{name}"] == pytest.approx(EXPECTED["a:x1"])
