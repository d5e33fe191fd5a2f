"""Whatever the input, there is no traceback and no silent change."""

import csv
import io
import os
from contextlib import suppress

import numpy as np
import pytest
import yaml
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import pgest
from kit import PANEL, fit, panel
from pgest.data.column import read_columns
from pgest.data.files import open_source
from pgest.spec.base import DataFile
from pgest.spec.load import SPECS, dump_spec, load_spec, spec_class
from pgest.terms.syntax import parse, show

seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("PGEST_EXAMPLES", 150)),
    suppress_health_check=list(HealthCheck),
)
FRAME = panel(30, 3, width=3).round(2).assign(g=lambda f: np.array(["u", "v"])[f.id % 2])
SPEC = PANEL | {"covariates": ["x1", "g"], "lambda": {"n": 3}}
CLEAN = FRAME.to_csv(index=False).encode()


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "file"


def fits_or_says_why(*arguments, **keys):
    try:
        fitted = fit(*arguments, **keys)
    except pgest.PgestError as error:
        said = [error.cause, error.remedy]
    else:
        said = np.isfinite(fitted.coefficients.estimate[fitted.coefficients.part == "blip"])
    assert all(said)


@seeded
@given(
    st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=8),
    st.sampled_from([",", ";", "\t", "|"]),
    st.sampled_from([".", ","]),
    st.sampled_from(["", ",", ".", " ", "'"]),
    st.integers(0, 4),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_numbers_are_read_as_written_or_refused(
    file, values, delimiter, decimal, group, digits, encoding, end
):
    group = group.replace(decimal, "")
    marks = str.maketrans({",": group, ".": decimal})
    cells = [f"{value:,.{digits}f}".translate(marks) for value in values]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator=end).writerows(
        [("né", "x"), *(("b", c) for c in cells)]
    )
    file.write_bytes(text.getvalue().encode(encoding))
    # With commas between the cells, 1.234 is a plain decimal unless data.decimal says otherwise.
    told = {"decimal": decimal} if (delimiter, group) == (",", ".") else {}
    with suppress(pgest.InputError):
        (column,) = read_columns(open_source(DataFile(path=str(file), **told), [], ["x"]), ["x"])
        assert column.numbers().tolist() == [float(f"{value:.{digits}f}") for value in values]


@seeded
@given(
    st.lists(st.text("0179 .-eE", min_size=1, max_size=22).map(str.strip), min_size=2, max_size=8)
)
def test_ids_are_equal_only_if_they_are_spelled_alike(file, ids):
    ids = [text for text in ids if text not in ("", ".")] or ["1"]
    file.write_text("id,x\n" + "".join(f"{text},1\n" for text in ids))
    (column,) = read_columns(open_source(DataFile(path=str(file)), [], ["id"]), ["id"], ["id"])
    codes = column.ids()
    assert (codes[:, None] == codes).tolist() == [[a == b for a in ids] for b in ids]


PIECES = [b'"', b",", b"\n", b"\r", b"\0", b"\xff", b";", b"-", b"e999", b"e200", b"NA", b" "]


@seeded
@given(
    st.lists(
        st.tuples(
            st.integers(0, len(CLEAN)),
            st.integers(0, 4),
            st.sampled_from(PIECES) | st.binary(max_size=3),
        ),
        max_size=3,
    )
)
def test_a_damaged_file_gives_no_traceback(file, edits):
    content = CLEAN
    for at, length, piece in edits:
        content = content[:at] + piece + content[at + length :]
    file.write_bytes(content)
    fits_or_says_why(SPEC, file)


ATOMS = st.sampled_from(
    ["x1", "x2", "g", "a", "time", "`x3`", "0", "2", "1e400", "'u'", "None", "[1, 2]"]
)
FUNCTIONS = st.sampled_from(["I", "C", "log", "exp", "lag", "poly", "ns", "bs", "scale", "", "-"])
OPERATORS = st.sampled_from(
    [" + ", "-", "*", ":", "/", "**", "==", "<", "&", ", ", ", df=", ", fill="]
)
FORMULAS = st.recursive(
    ATOMS,
    lambda inner: (
        st.builds("{}({})".format, FUNCTIONS, inner)
        | st.tuples(inner, OPERATORS, inner).map("".join)
    ),
    max_leaves=5,
)


@seeded
@given(FORMULAS | st.text(max_size=12))
def test_a_term_fits_or_is_refused_and_reads_back_the_same(text):
    fits_or_says_why(SPEC, FRAME, covariates=[text])
    with suppress(pgest.InputError):
        tree = parse(text)
        assert parse(show(tree)) == tree


KEYS = sorted(
    {f.alias or name for m in SPECS for name, f in spec_class(m).model_fields.items()} - {"data"}
)
INNER = [
    "covariates",
    "column",
    "value",
    "values",
    "columns",
    "n",
    "methods",
    "step",
    "level",
    "treated",
]
WORDS = [
    "x1",
    "x2",
    "g",
    "time",
    "none",
    "cv",
    "ipic",
    "binomial",
    "poisson",
    "ar1",
    "scad",
    "upos",
    "ridge",
]
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(-1, 5) | st.floats() | st.sampled_from([0.3, *WORDS]),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(INNER), inner, max_size=2)
    ),
    max_leaves=3,
)


@seeded
@given(st.sampled_from(list(SPECS)), st.dictionaries(st.sampled_from(KEYS), VALUES, max_size=2))
def test_a_spec_fits_or_is_refused_and_reads_back_the_same(file, model, keys):
    spec = (
        PANEL
        | {"covariates": ["x1"], "model": model}
        | ({"id": None} if "ipw" in model else {})
        | keys
    )
    fits_or_says_why(spec, FRAME)
    try:
        loaded = load_spec(spec)
    except pgest.InputError:
        return
    file.write_text(yaml.safe_dump(dump_spec(loaded)))
    assert load_spec(file) == loaded
