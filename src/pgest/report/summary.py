"""A fit and its inference in sentences and tables."""

from collections.abc import Callable, Sequence

from pgest.arrays import Json
from pgest.data import DataSummary
from pgest.engine.record import FitRecord
from pgest.engine.targets import POPULATION_EFFECT
from pgest.errors import some
from pgest.report.intervals import intervals_name
from pgest.report.layout import (
    Heading,
    Part,
    TextTable,
    columns_table,
    counted,
    marked,
    number,
    p_equals,
    p_value,
    percent,
)
from pgest.report.learning import learner_parts
from pgest.report.missing import missing_parts
from pgest.results.contents import Results

NAMES_SHOWN = 30


def fit_parts(results: Results) -> list[Part]:
    fit = results.fit
    parts: list[Part] = [Heading(fit.title), "\n".join(data_lines(fit.data))]
    parts += estimand_lines(fit)
    if selection := selection_line(fit, fit.selected):
        parts.append(selection)
    for inference in results.leading_first():
        parts += inference_parts(inference)
    if not results.inference:
        parts.append(estimates_table(results))
    parts += filter(None, [variance_table(results)])
    parts += [columns_table(title, columns) for title, columns in fit.tables.items()]
    parts += [*missing_parts(results), *learner_parts(fit)]
    if notes := [*reading_notes(results), *fit.notes]:
        parts.append("\n".join(notes))
    return parts


def notebook_parts(results: Results) -> list[Part]:
    """All that `pgest fit` says, on both of its streams."""
    warnings = dict.fromkeys(f"Warning: {text}" for _, text in results.warnings)
    return [*fit_parts(results), *filter(None, ["\n".join(warnings)])]


def plan_parts(plan: Json) -> list[Part]:
    designs, spec = plan["data"].designs, plan["spec"]
    rows = [
        [name, f"{len(design['columns']) - 1:,}", some(design["terms"], NAMES_SHOWN) or "none"]
        for name, design in designs.items()
        if design["terms"] or name != "keep"
    ]
    added = ", and after any selection a method that allows for it" * plan["adds_method"]
    return [
        Heading(plan["title"]),
        "\n".join(data_lines(plan["data"])),
        TextTable("Terms", ["list", "columns", "terms"], rows, (0, 2)),
        f"Inference: {', '.join(spec['inference']['methods']) or 'none'}{added}.",
        "The spec and the data are valid, but for what only a fit can check. Nothing was written.",
    ]


def variance_table(results: Results) -> TextTable | None:
    """The standard errors under each variance, and the bootstrap's if it has been run."""
    columns = dict(results.inference.get("sandwich", {}).get("variances", {}))
    if not columns:
        return None
    if "bootstrap" in results.inference:
        columns["bootstrap"] = results.inference["bootstrap"]["terms"]
    errors = [{row["term"]: row["std_error"] for row in rows} for rows in columns.values()]
    rows = [[term, *(number(own.get(term)) for own in errors)] for term in errors[0]]
    return TextTable("Standard errors side by side", ["term", *columns], rows)


def data_lines(data: DataSummary) -> list[str]:
    """Who was analysed, and who was not."""
    treatment, occasions = data.treatment, data.occasions
    span = " to ".join(dict.fromkeys(f"{occasions[end]:,}" for end in ("min", "max")))
    rows = f" in {counted(data.n_rows, 'row')}, {span} each" if data.is_panel else ""
    names = treatment.arms
    if len(names) == 2:
        names = [f"{names[0]} = untreated", f"{names[1]} = treated"]
    counts = zip(names, treatment.counts, strict=True)
    arms = ", ".join(f"{name} ({counted(count, 'row')})" for name, count in counts)
    if dose := treatment.dose:
        arms = (
            f"a dose from {dose['low']:g} to {dose['high']:g}, with mean {number(dose['mean'], 3)}"
        )
    lines = [
        f"Analysed: {counted(data.n_subjects, 'subject')}{rows}, from {data.name}.",
        f"Outcome: {data.outcome}. Treatment: {treatment.column}, {arms}.",
    ]
    lines += _time_lines(data)
    if data.n_censored:
        lines.append(f"Censored: {counted(data.n_censored, 'subject')}, made up for by weights.")
    lines += [f"Dropped: {counted(n, 'row')}, {why}." for why, n in data.dropped.items()]
    if data.subjects_dropped and "id" in data.columns:
        lines.append(f"Left with no row: {counted(data.subjects_dropped, 'subject')}.")
    return [*lines, *data.readings]


def reading_lines(data: DataSummary) -> list[str]:
    """What the report's tables do not say of the data."""
    return [*_time_lines(data), *data.readings]


def _time_lines(data: DataSummary) -> list[str]:
    if not (data.time and data.is_panel):
        return []
    return [f"Time: {data.time['description'].rstrip('.')}."]


def estimand_lines(fit: FitRecord) -> list[str]:
    if not fit.estimand:
        return [
            f"This fit was made by pgest {fit.version}. See docs/upgrading.md for "
            "whether to make it again."
        ]
    return [f"Estimand: {fit.estimand}"]


def selection_line(fit: FitRecord, selected: Sequence[str]) -> str:
    """`selected` are the names to show."""
    candidates = {target.modifier for target in fit.targets} - {None}
    if not candidates:
        return ""
    names = some(selected, NAMES_SHOWN) or "none"
    found = ""
    if fit.spec.discovers:
        found = f" The search made {len(fit.discovered) or 'none'} of them." if fit.selected else ""
    if not fit.lambda_:
        return f"Modifiers: {names}.{found}"
    among = counted(len(candidates), "modifier")
    where = "at some stage" if fit.wording.stage_models else f"at λ = {number(fit.lambda_, 3)}"
    return f"Selected {len(fit.selected)} of {among}, {where}: {names}.{found}"


def reading_notes(results: Results, shown: Callable[[str], str] = str) -> list[str]:
    """A one-step table has every candidate, whatever was selected."""
    fit = results.fit
    has_all = any(not row["selected"] for one in results.inference.values() for row in one["terms"])
    if not (fit.selected or has_all) or fit.average_effect is None or fit.wording.after:
        return []
    return [
        f"The row '{shown(fit.targets[0].name)}' is the effect at zero on every modifier, which "
        "may describe nobody."
    ]


def estimates_table(results: Results) -> TextTable:
    table = results.tables["coefficients"]
    rows = [
        [term, number(estimate)]
        for part, term, estimate, selected in zip(*table.values(), strict=True)
        if part in ("blip", "derived") and selected
    ]
    if (average := results.fit.average_effect) is not None:
        rows.append(["Average effect", number(average)])
    rows += [[one.name, number(one.estimate)] for one in results.fit.population]
    return TextTable("Estimates", ["term", "estimate"], rows)


def inference_table(inference: Json) -> TextTable:
    """Only the columns that the method fills."""
    rows = [*inference["terms"], *inference["summaries"]]
    formats = {
        "estimate": ("estimate", number),
        "std_error": ("SE", number),
        "lower": ("lower", number),
        "upper": ("upper", number),
        "p_value": ("p", p_value),
        "p_adjusted": ("adj. p", p_value),
        "fmi": ("missing", lambda share: "" if share is None else f"{share:.0%}"),
        "selection_frequency": ("chosen", lambda share: "" if share is None else f"{share:.0%}"),
    }
    if inference["method"] in ("sandwich", "simultaneous"):
        del formats["p_adjusted"]
    if all(row.get("selection_frequency") in (None, 1) for row in rows):
        del formats["selection_frequency"]
    keys = [key for key in formats if any(row.get(key) is not None for row in rows)]
    cells = [
        [marked(row["term"], row["selected"]), *(formats[key][1](row[key]) for key in keys)]
        for row in rows
    ]
    return TextTable(inference_title(inference), ["term", *(formats[k][0] for k in keys)], cells)


def paper_table(inference: Json, shown: Callable[[str], str]) -> TextTable:
    """With its method in words, the interval beside the estimate, and its notes attached."""
    table = inference_table(inference)
    columns = dict(zip(table.header, zip(*table.rows, strict=True), strict=True))
    limits = zip(columns.pop("lower", ()), columns.pop("upper", ()), strict=True)
    if intervals := tuple(" to ".join(filter(None, pair)) for pair in limits):
        columns = (
            {key: columns[key] for key in ("term", "estimate")} | {"interval": intervals} | columns
        )
    settings = ", ".join(_settings(inference))
    title = f"Estimates with {intervals_name(inference)}" + f" ({settings})" * bool(settings)
    rows = list(zip(*columns.values(), strict=True))
    return TextTable(title, list(columns), rows, note=" ".join(_inference_lines(inference, shown)))


def inference_title(inference: Json) -> str:
    said = ", ".join([inference["method"], *_settings(inference)])
    return f"{percent(inference['level'])} intervals: {said}"


def _settings(inference: Json) -> list[str]:
    settings = []
    if inference.get("form") == "printed":
        settings.append("as published")
    if "variance" in inference:
        settings.append(f"{inference['variance']} variance")
    if inference.get("small_sample", "none") != "none":
        settings.append(f"{inference['small_sample']} correction")
    if "draws" in inference:
        settings.append(counted(inference["draws"], "draw"))
    return settings


def inference_parts(inference: Json) -> list[Part]:
    return [inference_table(inference), "\n".join(_inference_lines(inference))]


def _inference_lines(inference: Json, shown: Callable[[str], str] = str) -> list[str]:
    lines = [inference["meaning"]]
    if "imputations" in inference:
        lines.append("'missing' is the fraction of a term's information that is missing.")
    if not all(row["selected"] for row in inference["terms"]):
        lines.append("† Not selected.")
    if any(row["term"].startswith(POPULATION_EFFECT) for row in inference["summaries"]):
        lines.append(f"The {POPULATION_EFFECT} has the same interval under every method.")
    region, counts = inference["region"], inference.get("effective_subjects", {})
    if region.get("support", {}).get("uses_t") and region["kind"] in ("normal", "band"):
        rows = [*inference["terms"], *inference["summaries"]]
        given = [row["term"] for row in rows if row["lower"] is not None]
        if weak := [f"{shown(name)} ({counts[name]:.0f})" for name in given if name in counts]:
            lines.append(
                f"These use Student's t, on an effective number of subjects: {some(weak)}."
            )
    if any(row["scale"] != "identity" and row["std_error"] for row in inference["terms"]):
        lines.append("The SE of a ratio is that of its log, and of a risk that of its logit.")
    if test := inference["joint_test"]:
        lines.append(
            f"Joint test of no effect modification: score statistic {number(test['statistic'], 3)} "
            f"on {test['df']} df, {p_equals(test['p_value'])}."
        )
        if inference.get("covers_search") is False:
            lines[-1] += " It does not cover the search."
    return lines
