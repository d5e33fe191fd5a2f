"""Which files of a folder pgest wrote. It replaces and removes no others."""

import json
import re
from contextlib import suppress
from pathlib import Path

from pgest.methods import METHODS
from pgest.results.disk import content

MANIFEST = ".pgest-files.json"

_TABLES = {
    "fit.json": ("coefficients.csv", "path.csv", "path-coefficients.csv"),
    "study.json": ("study.csv",),
}
_HEADERS = {  # for a copy that has lost the JSON file which vouches for a table
    "coefficients.csv": b"part,term,estimate,selected\n",
    "path.csv": b"lambda,dric,df,n_selected,converged",
    "path-coefficients.csv": b"lambda,term,estimate\n",
    "calibration.csv": b"comparison,quarter,n_rows,predicted,estimate,std_error",
    "sensitivity.csv": b"term,robustness_value,robustness_value_interval,estimate",
} | {
    f"inference-{method}.csv": b"term,estimate,std_error,lower,upper,p_value,selected"
    for method in METHODS
}
_FIGURE = re.compile(  # of a fit, and then of a study
    r"figure-(forest|effect(-[0-9]+)?|shapes(-[0-9]+)?|calibration|lag|time|dose|path|overlap|balance"
    r"|risk|stage|missing|sensitivity"
    r"|exact|error|error-rate|excess|fcr|joint-coverage|power|length|bias|coverage)\.svg"
)
_PAGE_MARKS = (b"default-src 'none'; img-src data:;", b"<h2>What was run</h2>")
_LATEX_MARK = rb"% Needs \usepackage{booktabs,longtable}"
_MARKDOWN = re.compile(rb"(## .*\n\n\|.*\|\n\|( :-- \|| --: \|)+\n(\|.*\|\n)*\n?(Note: .*\n\n?)?)+")


def owned_files(folder: Path, manifest: Path | None = None) -> set[str]:
    """A copy made with `cp out/*` has lost the list, so the files' own content must tell."""
    return names_in(content(manifest or folder / MANIFEST)) or _recognized(folder)


def names_in(listing: bytes | None) -> set[str]:
    """A list of files. A folder may come from a stranger, so no name may lead out of it."""
    with suppress(ValueError, TypeError, RecursionError):
        names = json.loads(listing or b"[]")
        return {name for name in names if name == Path(name).name and name.strip(".")}
    return set()


def _recognized(folder: Path) -> set[str]:
    """Name and content must both be pgest's, so that a user's renamed copy of a file stays."""
    owned = {name for name, header in _HEADERS.items() if _text(folder / name).startswith(header)}
    for record, tables in _TABLES.items():
        if b'"format_version"' in _text(folder / record)[:100]:
            owned |= {record, *tables}
    for path in folder.glob("inference-*.json"):
        text, method = _text(path), path.stem.removeprefix("inference-")
        if b'"region"' in text and f'"method": {json.dumps(method)}'.encode() in text:
            owned |= {path.name, path.with_suffix(".csv").name}
    if all(key in _text(folder / "calibration.json") for key in (b'"stages"', b'"n_fitted"')):
        owned.add("calibration.json")
    if all(key in _text(folder / "sensitivity.json") for key in (b'"bias_scale"', b'"lead"')):
        owned.add("sensitivity.json")
    owned |= _report_files(folder)
    return set() if owned == {"tables.md"} else owned  # alone, it could be anyone's table


def _report_files(folder: Path) -> set[str]:
    page = _text(folder / "report.html")
    tests = {
        "report.html": all(mark in page for mark in _PAGE_MARKS),
        "tables.tex": _text(folder / "tables.tex").startswith(_LATEX_MARK),
        "tables.md": bool(_MARKDOWN.fullmatch(_text(folder / "tables.md"))),
    }
    for path in folder.glob("figure-*.svg"):
        # Matplotlib signs and dates a figure unless it is told not to, as it is by pgest.
        if _FIGURE.fullmatch(path.name) and b'<g id="figure_1">' in (svg := _text(path)):
            png = path.with_suffix(".png")
            tests[path.name] = b"<dc:creator>" not in svg and b"<dc:date>" not in svg
            tests[png.name] = tests[path.name] and b"Matplotlib" in _text(png)[:200]
    return {name for name, is_ours in tests.items() if is_ours}


def _text(path: Path) -> bytes:
    return (content(path) or b"").replace(b"\r\n", b"\n")
