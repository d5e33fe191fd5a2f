"""A report's files: one HTML page that needs nothing else, each figure, and the tables."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import yaml

from pgest.arrays import Json
from pgest.errors import InputError
from pgest.report import export, summary
from pgest.report.figures import gallery
from pgest.report.figures.canvas import Picture, styled
from pgest.report.figures.study import study_figures
from pgest.report.finding import finding
from pgest.report.layout import Heading, Part, TextTable, columns_table
from pgest.report.learning import calibration_parts, learner_parts
from pgest.report.markup import render
from pgest.report.methods import methods_paragraph
from pgest.report.missing import missing_parts
from pgest.report.names import Names, names_of
from pgest.report.people import characteristics_table, flow_table
from pgest.report.sensitivity import sensitivity_parts
from pgest.report.study_summary import study_parts
from pgest.report.typical import typical_table
from pgest.results.contents import Results
from pgest.results.disk import write_file
from pgest.results.folder import is_owned

PAGE = "report.html"


class Folded(NamedTuple):
    """What a reader must open to see."""

    title: str
    parts: list[Part]


Block = Part | Picture | Folded | list[str]


def fit_report(results: Results) -> dict[str, bytes]:
    fit, data, names = results.fit, results.fit.data, names_of(results)
    with styled():
        effects, checks = list(gallery.of_effects(results)), list(gallery.of_checks(results))
    forest = [picture for picture in effects if picture.name == "forest"]
    blocks: list[Block] = [Heading("Who was analysed"), flow_table(fit)]
    blocks += filter(None, [characteristics_table(fit), "\n".join(summary.reading_lines(data))])
    blocks += [Heading("The effect"), _estimand(results, names)]
    blocks += [picture for picture in effects if picture not in forest]
    blocks += filter(None, [typical_table(results)])
    blocks += [*_estimates(results, names), *forest]
    if checked := [*_labelled(_checks(results, names), names), *checks]:
        blocks += [Heading("Checks"), *checked]
    blocks += [Heading("Methods"), *methods_paragraph(results)]
    spec: Json = fit.stored_spec | {"output": os.path.basename(fit.spec.output)}
    if spec["data"]:  # a reader needs the file's name, and not the author's folders
        spec["data"] = spec["data"] | {"path": data.name}
    title = f"The effect of {names.treatment} on {names.outcome}"
    warnings = [text for _, text in results.warnings]
    record = {"spec": spec, "versions": fit.document["versions"], "sha256": data.sha256}
    return _files(title, _subtitle(results, names), finding(results), warnings, blocks, record)


def write_page(results: Results, path: Path) -> None:
    """The page alone. In the fit's own folder it is listed, so that a new fit removes it."""
    path = path / PAGE if path.is_dir() else path
    if path.name != PAGE and is_owned(path):
        raise InputError(f"The report would replace the results in '{path}'.", "Name another file.")
    page = fit_report(results)[PAGE]
    if path.name == PAGE and results.folder and results.folder.resolve() == path.parent.resolve():
        results.add_files({PAGE: page})
    else:
        write_file(path, page)


def study_report(study: Json) -> dict[str, bytes]:
    _, about, *tables = study_parts(study)
    with styled():
        pictures = list(study_figures(study))
    blocks: list[Block] = [*pictures, Heading("Tables"), *tables]
    record = {"study": study["study"], "versions": study["versions"]}
    return _files(
        study["title"], "A Monte Carlo study", [str(about)], study["warnings"], blocks, record
    )


def _subtitle(results: Results, names: Names) -> str:
    outcome = results.fit.data.outcome
    return results.fit.title.replace(f"imize {outcome},", f"imize {names.outcome},", 1)


def _estimand(results: Results, names: Names) -> str:
    said = map(names.with_time_unit, summary.estimand_lines(results.fit))
    return " ".join([*said, names.key]).strip()


def _estimates(results: Results, names: Names) -> list[Block]:
    """One method's table leads, and the others are folded away."""
    fit = results.fit
    tables: list[Part] = [
        summary.paper_table(found, names.term) for found in results.leading_first()
    ]
    leading, *others = tables or [summary.estimates_table(results)]
    others += filter(None, [summary.variance_table(results)])
    blocks: list[Block] = [Heading("Estimates")]
    blocks += filter(None, [summary.selection_line(fit, names.terms(fit.selected))])
    blocks += [*_labelled([leading], names), *summary.reading_notes(results, names.term)]
    if others:
        blocks.append(Folded("The estimates by other methods", _labelled(others, names)))
    own = [columns_table(title, columns) for title, columns in fit.tables.items()]
    return [*blocks, *_labelled(own, names), *fit.notes]


def _checks(results: Results, names: Names) -> list[Part]:
    parts = missing_parts(results)
    if results.calibration:
        parts += calibration_parts(results.calibration | {"outcome": names.measured_outcome})
    if results.sensitivity:
        parts += sensitivity_parts(results.sensitivity)
    return parts + learner_parts(results.fit)


def _labelled(parts: Sequence[Part], names: Names) -> list[Part]:
    return [names.table(part) if isinstance(part, TextTable) else part for part in parts]


def _files(
    title: str,
    subtitle: str,
    lead: list[str],
    warnings: list[str],
    blocks: Sequence[Block],
    record: Json,
) -> dict[str, bytes]:
    files, drawings = dict[str, bytes](), dict[str, bytes]()
    for picture in (block for block in blocks if isinstance(block, Picture)):
        svg, png = picture.files()
        files |= {f"figure-{picture.name}.svg": svg, f"figure-{picture.name}.png": png}
        drawings[picture.name] = svg
    page = render(
        "page.html",
        title=title,
        subtitle=subtitle,
        lead=lead,
        warnings=warnings,
        blocks=blocks,
        drawings=drawings,
        record=yaml.safe_dump(record, sort_keys=False, default_flow_style=None, allow_unicode=True),
    )
    parts = (p for block in blocks for p in (block.parts if isinstance(block, Folded) else [block]))
    tables = [part for part in parts if isinstance(part, TextTable)]
    texts = {"tables.md": export.markdown(tables), "tables.tex": export.latex(tables), PAGE: page}
    return files | {name: text.encode(errors="backslashreplace") for name, text in texts.items()}
