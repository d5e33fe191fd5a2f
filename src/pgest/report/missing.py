"""What was missing and imputed, and what the complete rows alone would have given."""

from pgest.arrays import Json
from pgest.engine.record import FitRecord
from pgest.report.intervals import intervals_name
from pgest.report.layout import Part, TextTable, counted, number
from pgest.report.names import Names
from pgest.results.contents import Results

SOURCE = (
    "Barnard J, Rubin DB. Small-sample degrees of freedom with multiple imputation. Biometrika. "
    "1999;86:948–955."
)


def missing_parts(results: Results) -> list[Part]:
    if not (about := results.fit.imputation):
        return []
    parts: list[Part] = []
    if about["missing"]:
        header = ["column", "cells", "share", "varies by"]
        rows = [
            [one["column"], f"{one['missing']:,}", f"{one['share']:.1%}", _level(results.fit, one)]
            for one in about["missing"]
        ]
        parts.append(TextTable("What was missing", header, rows, (0, 3)))
    found = results.inference.get(results.leading_method or "", {})
    if not found.get("complete_rows"):
        return parts
    theirs = {row["term"]: row for row in found["complete_rows"]}
    rows = [
        [row["term"], *_interval(row), *_interval(theirs[row["term"]])]
        for row in (*found["terms"], *found["summaries"])
        if row["selected"] and row["term"] in theirs
    ]
    header = ["term", "pooled", "lower", "upper", "complete rows", "lower", "upper"]
    title = f"Pooled and complete-case estimates, with {intervals_name(found)}"
    return [
        *parts,
        TextTable(title, header, rows),
        f"The complete-case fit has the same terms, and {counted(about['complete_rows'], 'row')} "
        f"of {counted(about['complete_subjects'], 'subject')}. It is biased if the outcome bears "
        "on which values are missing.",
    ]


def _level(fit: FitRecord, column: Json) -> str:
    return "visit" if fit.data.is_panel and not column["baseline"] else "subject"


def _interval(row: Json) -> list[str]:
    return [number(row[key]) for key in ("estimate", "lower", "upper")]


def imputation_sentences(fit: FitRecord) -> list[tuple[str, str]]:
    """For the methods paragraph, each with the work that it cites."""
    if not (about := fit.imputation):
        return []
    how = f"The data had been imputed {about['imputations']} times"
    if not fit.spec.imputed:
        names = ", ".join(Names(fit).column(one["column"]) for one in about["missing"])
        visits = ", and the subject's other visits" * fit.data.is_panel
        how = (
            f"Missing values of {names} were taken to be missing at random, and were imputed "
            f"{about['imputations']} times by chained equations, from the outcome, the treatment, "
            f"their interaction and the other covariates{visits}"
        )
    pooling = "Estimates were pooled by Rubin's rules, with small-sample degrees of freedom"
    if fit.lambda_:
        pooling += ", and one model was selected from the pooled estimates"
    return [(how, ""), (pooling, SOURCE)]
