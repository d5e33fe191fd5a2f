"""A report's files: one HTML page that needs nothing else, each figure, and the tables."""

import base64
import os
from collections.abc import Sequence
from importlib import resources

import jinja2
import yaml

from pgest.arrays import Json
from pgest.report import export, summary
from pgest.report.figures import effects, learned, path, risks, sensitivity, stages, weights
from pgest.report.figures.canvas import Picture, styled
from pgest.report.figures.study import study_figures
from pgest.report.finding import finding
from pgest.report.layout import Heading, Part, TextTable, columns_table
from pgest.report.learning import calibration_parts, learner_parts
from pgest.report.methods import methods_paragraph
from pgest.report.missing import missing_parts
from pgest.report.sensitivity import sensitivity_parts
from pgest.report.study_summary import study_parts
from pgest.results.contents import Results
from pgest.text import visible

Block = Part | Picture | list[str]


def fit_report(results: Results) -> dict[str, bytes]:
    fit, data = results.fit, results.fit.data
    with styled():
        estimates = [*effects.forest(results), *effects.against_modifiers(results)]
        estimates += [
            *risks.risk_curves(results),
            *stages.by_stage(results),
            *stages.dose_response(results),
            *learned.shapes(fit),
            *learned.calibration(results),
            *sensitivity.contours(results),
        ]
        checks = [*path.lambda_path(results), *weights.overlap(results), *weights.balance(results)]
    tables = [part for found in results.leading_first() for part in summary.inference_parts(found)]
    tables = tables or [summary.estimates_table(results)]
    tables += filter(None, [summary.variance_table(results)])
    tables += [columns_table(title, columns) for title, columns in fit.tables.items()]
    tables += calibration_parts(results.calibration) if results.calibration else []
    tables += sensitivity_parts(results.sensitivity) if results.sensitivity else []
    tables += [*missing_parts(results), *learner_parts(fit)]
    paragraph, works = methods_paragraph(results)
    spec: Json = fit.stored_spec | {"output": os.path.basename(fit.spec.output)}
    if spec["data"]:  # a reader needs the file's name, and not the author's folders
        spec["data"] = spec["data"] | {"path": data.name}
    about = "\n".join(filter(None, [*summary.data_lines(data), summary.selection_line(fit)]))
    blocks: list[Block] = [Heading("Data"), about, *summary.estimand_lines(fit), *estimates]
    blocks += [Heading("Tables"), *tables, *summary.reading_notes(fit), *fit.notes, *checks]
    blocks += [Heading("Methods"), paragraph, works]
    title = f"The effect of {data.treatment.column} on {data.outcome}"
    warnings = [text for _, text in results.warnings]
    record = {"spec": spec, "versions": fit.document["versions"], "sha256": data.sha256}
    return _files(title, fit.title, finding(results), warnings, blocks, record)


def study_report(study: Json) -> dict[str, bytes]:
    _, about, *tables = study_parts(study)
    with styled():
        pictures = list(study_figures(study))
    blocks: list[Block] = [*pictures, Heading("Tables"), *tables]
    record = {"study": study["study"], "versions": study["versions"]}
    return _files(
        study["title"], "A Monte Carlo study", [str(about)], study["warnings"], blocks, record
    )


def _files(
    title: str,
    subtitle: str,
    lead: list[str],
    warnings: list[str],
    blocks: Sequence[Block],
    record: Json,
) -> dict[str, bytes]:
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        finalize=lambda value: visible(str(value)),
    )
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    template = resources.files("pgest.report").joinpath("page.html").read_text("utf-8")
    page = environment.from_string(template).render(
        title=title,
        subtitle=subtitle,
        lead=lead,
        warnings=warnings,
        blocks=[(type(block).__name__, block) for block in blocks],
        record=yaml.safe_dump(record, sort_keys=False, default_flow_style=None, allow_unicode=True),
    )
    tables = [block for block in blocks if isinstance(block, TextTable)]
    texts = {"tables.md": export.markdown(tables), "tables.tex": export.latex(tables)}
    texts["report.html"] = page
    files = {name: text.encode(errors="backslashreplace") for name, text in texts.items()}
    for picture in (block for block in blocks if isinstance(block, Picture)):
        files |= {
            f"figure-{picture.name}.svg": picture.svg,
            f"figure-{picture.name}.png": picture.png,
        }
    return files
