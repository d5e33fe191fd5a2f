"""A sensitivity analysis, in sentences and tables."""

from collections.abc import Sequence

from pgest.arrays import Json
from pgest.errors import some
from pgest.report.intervals import intervals_name
from pgest.report.layout import Part, TextTable, counted, marked, number, p_value, percent

BOUNDS = ("bound_lower", "bound_upper", "interval_lower", "interval_upper")
INTERVAL = ("estimate", "lower", "upper")


def lead_row(found: Json) -> Json:
    return next(row for row in found["rows"] if row["term"] == found["lead"])


def share(value: float | None) -> str:
    if value is None:
        return ""
    return "<0.1%" if 0 < value < 0.001 else f"{value:.1%}"


def sensitivity_sentence(found: Json) -> str:
    """One sentence, on the average that the finding gives."""
    row, interval = lead_row(found), f"its {percent(found['level'])} interval"
    if row["robustness_value"] is not None:
        need = (
            f"explain {share(row['robustness_value'])} of the remaining variance of both the "
            f"treatment and the outcome to bring the {row['term']} to 0"
        )
        doubt, nothing = row["robustness_value_interval"], 0
        less = share(doubt)
    elif row["e_value"] is not None:
        need = (
            f"have a risk ratio of {row['e_value']:.2f} with both the treatment and the outcome, "
            f"beyond the covariates, to bring the {row['term']} to 1"
        )
        doubt, nothing = row["e_value_interval"], 1
        less = _decimals(doubt)
    else:
        return "The estimates are too extreme to say how strong a missing confounder must be."
    said = f"A missing confounder would have to {need}"
    if doubt is None:
        return f"{said}."
    if doubt == nothing:
        return f"{said}, though {interval} holds {nothing} even with none."
    return f"{said}, and {less} for {interval} to hold {nothing}."


def sensitivity_parts(found: Json) -> list[Part]:
    parts = _bounds(found) if found["analysis"] == "bounds" else _e_values(found)
    notes = [f"The analysis starts from the estimates with {intervals_name(found)}."]
    if not all(row["selected"] for row in found["rows"]):
        notes.append("† Not selected.")
    parts.append(" ".join(notes))
    return parts + _benchmark(found) + _control(found)


def _bounds(found: Json) -> list[Part]:
    level, rows = percent(found["level"]), []
    for row in found["rows"]:
        shares = [share(row[key]) for key in ("robustness_value", "robustness_value_interval")]
        bounds = [number(row[key], 3) for key in BOUNDS]
        rows.append([_term(row), number(row["estimate"], 3), *shares, *bounds])
    header = ["term", "estimate", "RV", "RV, interval", "least", "most", "lower", "upper"]
    by_strength: dict[tuple[str, str], list[str]] = {}
    for row in (row for row in found["rows"] if row["bound_lower"] is not None):
        key = (share(row["outcome_share"]), share(row["treatment_share"]))
        by_strength.setdefault(key, []).append(row["term"])
    strengths = [
        f"{outcome} of the outcome's and {treatment} of the treatment's"
        + (f" (for {some(terms, 2)})" if len(by_strength) > 1 else "")
        for (outcome, treatment), terms in by_strength.items()
    ]
    said = (
        "The robustness value, RV, is the share of the remaining variance of both the treatment "
        "and the outcome that a confounder must explain to bring the estimate to 0, or its "
        f"{level} interval."
    )
    if strengths:
        said += (
            f" The effect is between least and most if one explains {', or '.join(strengths)}. "
            f"Lower and upper are the {level} limits of those bounds."
        )
    return [TextTable("Robustness to a missing confounder", header, rows), said]


def _e_values(found: Json) -> list[Part]:
    rows = [
        [_term(row), *_numbers(row, INTERVAL)]
        + [_decimals(row[key]) for key in ("e_value", "e_value_interval")]
        for row in found["rows"]
    ]
    header = ["term", *INTERVAL, "E-value", "E-value, interval"]
    outcome = "rare" if found["rare_outcome"] else "common, which gives the smaller E-value"
    return [
        TextTable("E-values", header, rows),
        "An E-value is the risk ratio that a confounder must have with both the treatment and the "
        f"outcome to bring the estimate to 1, or its {percent(found['level'])} interval. For an "
        f"odds or hazard ratio the outcome is taken to be {outcome}. A modifier's is for two "
        "groups one unit apart.",
    ]


def _benchmark(found: Json) -> list[Part]:
    if not (benchmark := found["benchmark"]):
        return []
    names = some(benchmark["covariates"])
    to_zero = {row["term"]: row["benchmark_multiple"] for row in found["rows"]}
    rows = [
        [one["term"], share(one["outcome_share"]), share(one["treatment_share"])]
        + _numbers(one, ("outcome_multiple", "treatment_multiple"))
        + [number(to_zero.get(one["term"]), 3)]
        for one in benchmark["gains"]
    ]
    header = ["average", "outcome", "treatment", "× outcome", "× treatment", "× to reach 0"]
    return [
        TextTable(f"The strength of {names}", header, rows),
        f"The first two columns are what {names} adds to each model. The bounds above are for a "
        "confounder that is stronger by the next two multiples. The last multiple would bring the "
        "estimate to 0, and is empty if none could.",
    ]


def _control(found: Json) -> list[Part]:
    if not (control := found["negative_control"]):
        return []
    rows = [
        [row["term"], *_numbers(row, INTERVAL), p_value(row["p_value"])] for row in control["rows"]
    ]
    name, lead = control["outcome"], control["lead"]["term"]
    verdict = {
        True: "is clear, which points to confounding if the treatment cannot have moved it",
        False: "is not clear, which rules out only a bias beyond its interval",
        None: "has no interval",
    }[control["is_clear"]]
    said = f"On {counted(control['n_rows'], 'row')}, the {lead} on {name} {verdict}."
    if codes := list(dict.fromkeys(control["warning_codes"])):
        said += f" That fit has warnings of its own, in sensitivity.json: {some(codes, 8)}."
    title = f"The negative control, {name}, with {percent(found['level'])} intervals"
    return [TextTable(title, ["term", *INTERVAL, "p"], rows), said]


def _term(row: Json) -> str:
    return marked(row["term"], row["selected"])


def _numbers(row: Json, keys: Sequence[str]) -> list[str]:
    return [number(row[key], 3) for key in keys]


def _decimals(value: float | None) -> str:
    return "" if value is None else f"{value:.2f}"
