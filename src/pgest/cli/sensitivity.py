"""`pgest sensitivity`."""

from typing import Annotated

from typer import Option

from pgest.cli import options
from pgest.cli.terminal import terminal

SHARE = "The share of the {}'s residual variance that the confounder explains; by default 0.03."


def sensitivity(
    folder: options.Folder = options.DEFAULT_FOLDER,
    outcome_share: Annotated[
        float | None, Option("--outcome-share", help=SHARE.format("outcome"))
    ] = None,
    treatment_share: Annotated[
        float | None, Option("--treatment-share", help=SHARE.format("treatment"))
    ] = None,
    benchmark: Annotated[
        list[str] | None,
        Option("--benchmark", metavar="COVARIATE", help="Take the shares from this. Repeats."),
    ] = None,
    multiple: Annotated[
        float | None, Option("--multiple", help="So many times as strong as the benchmark.")
    ] = None,
    negative_control: Annotated[
        str | None,
        Option("--negative-control", metavar="OUTCOME", help="One that treatment cannot move."),
    ] = None,
    rare_outcome: Annotated[
        bool, Option("--rare-outcome", help="Read odds and hazard ratios as risk ratios.")
    ] = False,
    method: Annotated[
        str | None, Option("--method", metavar="METHOD", help="sandwich or onestep-full.")
    ] = None,
    level: options.Level = None,
    data: options.DataFile = None,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    memory_limit: options.MemoryLimit = None,
    scratch: options.Scratch = None,
    as_json: options.AsJson = False,
    quiet: options.Quiet = False,
) -> None:
    """Say how strong a missing confounder would have to be."""
    from pgest.analysis import Analysis, Resources
    from pgest.report.sensitivity import sensitivity_parts, sensitivity_sentence
    from pgest.results.disk import check_writable

    analysis = Analysis.load(folder, Resources(jobs, scheduler, memory_limit, scratch))
    results = analysis.results
    assert results.folder is not None
    check_writable(results.folder)
    settings = {
        "outcome_share": outcome_share,
        "treatment_share": treatment_share,
        "benchmark": benchmark,
        "multiple": multiple,
        "negative_control": negative_control,
        "rare_outcome": rare_outcome,
        "method": method,
        "level": level,
    }
    with terminal(as_json, quiet) as output:
        found = analysis.sensitivity(settings, data)
        results.add_files(results.sensitivity_files())
    output.show(
        {"output": folder} | found,
        lambda: [
            *sensitivity_parts(found),
            sensitivity_sentence(found),
            f"Results are in {folder}",
        ],
    )
    output.warn(found["warnings"])
