"""A study's results in tables."""

from pgest.arrays import Json
from pgest.report.layout import Heading, Part, TextTable, counted

TERM_METRICS = ("bias", "empirical_se", "estimated_se", "coverage")
TITLES = {"empirical_se": "empirical SE", "estimated_se": "estimated SE"}
MOST_TERMS = 10


def study_parts(summary: Json) -> list[Part]:
    cells, replicates = summary["cells"], summary["study"]["replicates"]
    varying = varying_labels(cells)
    parts: list[Part] = [
        Heading(summary["title"]),
        f"{counted(replicates, 'replicate')} in each cell. Monte Carlo errors are in brackets.",
    ]
    fits = [cell for cell in cells if not cell["labels"]["method"]]
    methods = [cell for cell in cells if cell["labels"]["method"]]
    tables = [
        _table("Selection", fits, varying, ""),
        _table("Intervals", methods, [*varying, "method"], ""),
    ]
    shown = methods or fits
    terms = list(dict.fromkeys(m["term"] for cell in shown for m in cell["measures"] if m["term"]))
    for term in terms[:MOST_TERMS]:
        tables.append(
            _table(f"Term {term}", shown, [*varying, "method"] if methods else varying, term)
        )
    if len(terms) > MOST_TERMS:
        return [*parts, *filter(None, tables), "The other terms are in study.csv."]
    return [*parts, *filter(None, tables)]


def varying_labels(cells: list[Json]) -> list[str]:
    names = dict.fromkeys(name for cell in cells for name in cell["labels"] if name != "method")
    return [n for n in names if len({str(cell["labels"].get(n)) for cell in cells}) > 1]


def _table(title: str, cells: list[Json], labels: list[str], term: str) -> TextTable | None:
    found = [{m["metric"]: m for m in cell["measures"] if m["term"] == term} for cell in cells]
    metrics = list(dict.fromkeys(metric for row in found for metric in row))
    metrics = [metric for metric in TERM_METRICS if metric in metrics] if term else metrics
    failed = ["failed"] if not term and any(cell["failed"] for cell in cells) else []
    if not metrics and not failed:
        return None
    rows = [
        [
            *(str(cell["labels"].get(name, "")) for name in labels),
            *(_with_error(row[metric]) if metric in row else "" for metric in metrics),
            *(str(cell["failed"]) for _ in failed),
        ]
        for cell, row in zip(cells, found, strict=True)
    ]
    header = [*labels, *(TITLES.get(m, m.replace("_", " ")) for m in metrics), *failed]
    return TextTable(title, header, rows, range(len(labels)))


def _with_error(measure: Json) -> str:
    value, error = measure["value"], measure["mc_error"]
    if value is None:
        return ""
    return f"{value:.3f}" if error is None else f"{value:.3f} ({error:.3f})"
