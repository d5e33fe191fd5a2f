"""`pgest fit`."""

from typing import Annotated

from typer import Option

from pgest.cli import options
from pgest.cli.terminal import terminal


def fit(
    spec: options.SpecFile,
    out: Annotated[
        str | None,
        Option("--out", metavar="DIR", help="The results folder. By default, the spec's output."),
    ] = None,
    data: options.DataFile = None,
    overrides: options.Overrides = None,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    memory_limit: options.MemoryLimit = None,
    scratch: options.Scratch = None,
    as_json: options.AsJson = False,
    quiet: options.Quiet = False,
) -> None:
    """Fit a spec, select modifiers, and write the results folder."""
    from pathlib import Path

    from pgest.analysis import Analysis, Resources
    from pgest.report.summary import fit_parts
    from pgest.results.disk import check_writable
    from pgest.spec.load import load_spec

    loaded = load_spec(spec, overrides or ())
    folder = Path(loaded.output if out is None else out)
    check_writable(folder)
    with terminal(as_json, quiet) as output:
        resources = Resources(jobs, scheduler, memory_limit, scratch)
        results = Analysis.fit(loaded, data, resources).results
        results.save(folder)
    table = results.tables["coefficients"]
    document = results.fit.document | {
        "output": str(folder),
        "coefficients": [
            dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)
        ],
        "inference": results.inference,
    }
    output.show(document, lambda: [*fit_parts(results), f"Results are in {folder}"])
    output.warn(text for _, text in results.warnings)
