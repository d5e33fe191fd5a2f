"""`pgest infer`."""

from typing import Annotated, Any

from typer import Option

from pgest.cli import options
from pgest.cli.terminal import terminal
from pgest.errors import InputError
from pgest.methods import METHODS


def _text(flag: str, metavar: str, about: str) -> Any:
    return Option(flag, metavar=metavar, help=about)


METHOD = f"{', '.join(METHODS)}. Repeats. By default, the spec's, or split after discover."
CONTRAST = "An extra row, as in 'older=a + 10*a:age'. Repeats."
PROFILE = "An extra row for the effect in a patient, as in 'cancer=1,age=70'. Repeats."


def infer(
    folder: options.Folder = options.DEFAULT_FOLDER,
    methods: Annotated[list[str] | None, options.method_option(METHOD)] = None,
    level: options.Level = None,
    seed: options.Seed = None,
    draws: Annotated[int | None, Option("--draws", help="Bootstrap or multiplier draws.")] = None,
    form: Annotated[str | None, _text("--form", "FORM", "centred or printed.")] = None,
    variance: Annotated[
        str | None, _text("--variance", "KIND", "stacked, projected or conservative.")
    ] = None,
    small_sample: Annotated[
        str | None, _text("--small-sample", "KIND", "auto, none, df or leverage.")
    ] = None,
    terms: Annotated[str | None, _text("--terms", "WHICH", "all or selected.")] = None,
    adjust: Annotated[
        str | None, _text("--adjust", "KIND", "holm, bh, bonferroni or none.")
    ] = None,
    share: Annotated[
        float | None, Option("--share", help="Of the subjects, who choose the model in split.")
    ] = None,
    contrasts: Annotated[list[str] | None, _text("--contrast", "NAME=SUM", CONTRAST)] = None,
    profiles: Annotated[list[str] | None, _text("--profile", "COLUMN=VALUE", PROFILE)] = None,
    data: options.DataFile = None,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    memory_limit: options.MemoryLimit = None,
    scratch: options.Scratch = None,
    as_json: options.AsJson = False,
    quiet: options.Quiet = False,
) -> None:
    """Give intervals and tests for a stored fit, which stays as it is."""
    from pgest.analysis import Analysis, Resources
    from pgest.report.layout import Part
    from pgest.report.summary import estimand_lines, inference_parts, reading_notes, variance_table
    from pgest.results.disk import check_writable

    settings = {
        "level": level,
        "seed": seed,
        "draws": draws,
        "form": form,
        "variance": variance,
        "small_sample": small_sample,
        "terms": terms,
        "adjust": adjust,
        "share": share,
        "contrasts": dict(map(_contrast, contrasts)) if contrasts else None,
        "profiles": {text: _profile(text) for text in profiles} if profiles else None,
    }
    analysis = Analysis.load(folder, Resources(jobs, scheduler, memory_limit, scratch))
    results = analysis.results
    assert results.folder is not None
    check_writable(results.folder)
    with terminal(as_json, quiet) as output:
        done = analysis.infer(methods or analysis.default_methods, settings, data)
        results.save_inference(done)
    found = {method: results.inference[method] for method in done}

    def parts() -> list[Part]:
        shown = [one for one in results.leading_first() if one["method"] in found]
        tables = [part for inference in shown for part in inference_parts(inference)]
        if {"sandwich", "bootstrap"} & set(found):
            tables += filter(None, [variance_table(results)])
        notes = [*estimand_lines(results.fit), *reading_notes(results)]
        return [*tables, *notes, f"Results are in {folder}"]

    output.show({"output": folder, "inference": found}, parts)
    output.warn(text for inference in found.values() for text in inference["warnings"])


def _contrast(text: str) -> tuple[str, str]:
    name, named, terms = text.partition("=")
    return (name.strip(), terms) if named else (text, text)


def _profile(text: str) -> dict[str, str]:
    pairs = [item.partition("=") for item in text.split(",")]
    if not all(column.strip() and value.strip() for column, _, value in pairs):
        raise InputError(f"The profile '{text}' cannot be read.", "Give it as 'cancer=1,age=70'.")
    return {column.strip(): value.strip() for column, _, value in pairs}
