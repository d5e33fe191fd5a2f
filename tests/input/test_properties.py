"""Whatever the input, there is no traceback and no silent change."""

import csv
import io
import os
import re
from contextlib import nullcontext, suppress
from functools import reduce

import numpy as np
import pytest
import yaml
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

import pgest
from kit import PANEL, fit, panel, part
from pgest.caveats import collected
from pgest.data.column import read_columns
from pgest.data.files import open_source
from pgest.spec.load import SPECS, dump_spec, load_spec, spec_class
from pgest.spec.sections import DataFile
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


def fits_or_says_why(*arguments, valid, **keys):
    """The blip's estimates, or None after a refusal, which an input that is `valid` never gets."""
    try:
        estimates = part(fit(*arguments, **keys))
    except pgest.PgestError as error:
        if valid:
            raise
        said, estimates = [error.cause, error.remedy], None
    else:
        said = np.isfinite(estimates)
    assert all(said)
    return estimates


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

    def read(**keys):
        with collected():
            (column,) = read_columns(open_source(DataFile(path=str(file), **keys), ["x"]), ["x"])
        return column.numbers().tolist()

    written = [float(f"{value:.{digits}f}") for value in values]
    # Only marks that have to be guessed may be refused.
    assert read(decimal=decimal, thousands=group or None) == written
    plain = delimiter == "," and not re.search("[, ']", "".join(cells)) and group != "."
    with nullcontext() if plain else suppress(pgest.InputError):
        assert read(**told) == written


@seeded
@given(
    st.lists(st.text("0179 .-eE", min_size=1, max_size=22).map(str.strip), min_size=2, max_size=8)
)
def test_ids_are_equal_only_if_they_are_spelled_alike(file, ids):
    ids = [text for text in ids if text not in ("", ".")] or ["1"]
    file.write_text("id,x\n" + "".join(f"{text},1\n" for text in ids))
    (column,) = read_columns(open_source(DataFile(path=str(file)), ["id"]), ["id"], ["id"])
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
@example([])
def test_a_damaged_file_gives_no_traceback(file, edits):
    content = CLEAN
    for at, length, piece in edits:
        content = content[:at] + piece + content[at + length :]
    file.write_bytes(content)
    estimates = fits_or_says_why(SPEC, file, valid=content == CLEAN)
    if content == CLEAN:
        np.testing.assert_allclose(estimates, part(fit(SPEC, FRAME)))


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
VALID_TERMS = ["x1", "`x3`", "C(g)", "x1*g", "I(x1**2)", "exp(x2)", "poly(x1, 2)", "ns(x2, df=2)"]


def with_examples(cases):
    """Run these arguments too, whatever is drawn."""
    return lambda test: reduce(lambda inner, case: example(*case)(inner), cases, test)


@seeded
@given(FORMULAS | st.text(max_size=12))
@with_examples([text] for text in VALID_TERMS)
def test_a_term_fits_or_is_refused_and_reads_back_the_same(text):
    fits_or_says_why(SPEC, FRAME, covariates=[text], valid=text in VALID_TERMS)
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
@with_examples((model, {}) for model in SPECS)
def test_a_spec_fits_or_is_refused_and_reads_back_the_same(file, model, keys):
    spec = (
        PANEL
        | {"covariates": ["x1"], "model": model}
        | ({"id": None} if "ipw" in model else {})
        | keys
    )
    fits_or_says_why(spec, FRAME, valid=not keys)
    try:
        loaded = load_spec(spec)
    except pgest.InputError:
        return
    file.write_text(yaml.safe_dump(dump_spec(loaded)))
    assert load_spec(file) == loaded
