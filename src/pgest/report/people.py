"""Who was analysed: the flow from the file, and the covariates by arm."""

import math

from pgest.arrays import Json
from pgest.engine.record import FitRecord
from pgest.report.layout import TextTable
from pgest.report.names import Names
from pgest.terms.factors import columns_of
from pgest.terms.syntax import parse

WITHHELD, IMPUTED = "–", "‡"


def flow_table(fit: FitRecord) -> TextTable:
    data, spec, names = fit.data, fit.spec, Names(fit)
    source = f"In {data.name}"
    if (spec.data and spec.data.wide) or (spec.time and spec.time.stop):
        source += ", laid out with a row for each subject and time"
    if spec.imputed:
        source += ", in each imputation"
    steps: list[tuple[str, int | None, int | None]] = [
        (source, data.rows_read, data.n_subjects + data.subjects_dropped)
    ]
    for why, count in data.dropped.items():
        column = why.removeprefix("missing ")
        said = why if column == why else f"missing {names.column(column)}"
        steps.append((f"Left out: {said}", count, None))
    has_ids = "id" in data.columns
    if has_ids and data.subjects_dropped:
        steps.append(("Left with no row", None, data.subjects_dropped))
    steps.append(("Analysed", data.n_rows, data.n_subjects))
    if data.n_censored:
        censored = "Of those, censored and made up for by weights"
        steps.append((censored, None if has_ids else data.n_censored, data.n_censored))
    rows = [[said, *("" if n is None else f"{n:,}" for n in counts)] for said, *counts in steps]
    title = "From the file to the analysis"
    note = "A row counts under the first reason that applies." * (len(data.dropped) > 1)
    if has_ids:
        return TextTable(title, ["step", "rows", "subjects"], rows, note=note)
    note = f"Each row is a subject. {note}".strip()
    return TextTable(title, ["step", "subjects"], [row[:2] for row in rows], note=note)


def characteristics_table(fit: FitRecord) -> TextTable | None:
    if not (found := fit.characteristics) or not found["arms"]:
        return None
    names, units = Names(fit), f"{found['unit']}s"
    arms = [fit.data.treatment.arms[one["arm"]] for one in found["arms"]]
    rows = [[units.capitalize(), *(f"{one['count']:,}" for one in found["arms"])]]
    if found.get("complete"):
        counts = (f"{one['count']:,}" for one in found["complete"])
        rows.append([f"Complete {units} {IMPUTED}", *counts])
    rows += [[_name(names, row), *_cells(row, len(arms))] for row in found["rows"]]
    header = arms if fit.data.treatment.dose else [f"{names.treatment} = {arm}" for arm in arms]
    title = f"The analysed {units}, by {names.treatment}"
    return TextTable(title, ["characteristic", *header], rows, note=_note(fit, found))


def _name(names: Names, row: Json) -> str:
    if not row["variable"]:
        name = names.measured(names.treatment_column)
    elif (node := parse(row["variable"])).kind == "column":
        name = names.variable(row["variable"], with_unit=row["kind"] == "mean")
    else:
        name = names.expression(row["name"], columns_of(node))
    if row["level"] is not None:
        name += f": {row['level']}"
    return f"{name} {IMPUTED}" if row["imputed"] else name


def _cells(row: Json, count: int) -> list[str]:
    if (cells := row["cells"]) is None:
        return [WITHHELD] * count
    if row["kind"] == "count":
        return [f"{cell['count']:,} ({cell['share']:.1%})" for cell in cells]
    decimals = max(0, 2 - math.floor(math.log10(max(cell["sd"] for cell in cells) or 1)))
    return [f"{cell['mean']:z,.{decimals}f} ({cell['sd']:,.{decimals}f})" for cell in cells]


def _note(fit: FitRecord, found: Json) -> str:
    data, needs = fit.data, fit.spec.needs
    said = ["Values are mean (SD), or count (%) with a level or with the value 1."]
    if found["unit"] == "row":
        said.append(
            "It counts rows, by each row's own treatment, so a subject can be in several columns."
        )
    elif needs.in_stages:
        said.append(f"It counts subjects, with their values and treatment at {fit.stages[0].name}.")
    elif data.is_panel:
        said.append("It counts subjects, with the values of the first row that has a treatment.")
    whole = data.n_rows if found["unit"] == "row" else data.n_subjects
    if found["has_rare_arm"]:
        said.append("An arm with fewer than five subjects is left out.")
    if found["unit"] == "row" and needs.first_treatment_only:
        said.append("It has only the uncensored rows up to and including the start of treatment.")
    elif sum(one["count"] for one in found["arms"]) < whole:
        rest = "So are any" if found["has_rare_arm"] else "Left out are any"
        said.append(f"{rest} {found['unit']}s with no recorded choice of treatment.")
    elif data.n_censored:
        said.append(f"It includes censored {found['unit']}s.")
    if data.treatment.dose:
        said.append("The doses are cut near their median, for this table only.")
    if fit.spec.weights:
        said.append("Means, SDs and percentages use the sampling weights, and counts do not.")
    if found.get("complete"):
        said.append(
            f"{IMPUTED} In the {found['unit']}s with no missing value, so that no imputed value "
            "is counted."
        )
    elif any(row["imputed"] for row in found["rows"]):
        said.append(f"{IMPUTED} Not shown, since it may hold imputed values.")
    is_shown = bool(found.get("complete"))
    if any(row["cells"] is None and (is_shown or not row["imputed"]) for row in found["rows"]):
        said.append("A dash withholds a row that could reveal a group of fewer than five subjects.")
    return " ".join(said)
