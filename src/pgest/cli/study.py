"""`pgest study`."""

import re
from typing import Annotated

from typer import Argument, Option

from pgest.cli import options
from pgest.cli.terminal import terminal
from pgest.errors import InputError

TASK = "Run only share I of N, counting from 1, as one task of a job array."


def study(
    file: Annotated[str, Argument(metavar="STUDY", help="The study's YAML file.")],
    out: Annotated[
        str | None,
        Option("--out", metavar="DIR", help="By default, pgest-studies/ and the file's name."),
    ] = None,
    task: Annotated[str | None, Option("--task", metavar="I/N", help=TASK)] = None,
    overrides: options.Overrides = None,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    as_json: options.AsJson = False,
    quiet: options.Quiet = False,
) -> None:
    """Run a Monte Carlo study, or resume it."""
    from pathlib import Path

    from pgest.report.study_summary import study_parts
    from pgest.results.disk import check_writable
    from pgest.runtime.workers import use_workers
    from pgest.simulation.study import plan_batches, run_batches, save_summary, summarize
    from pgest.simulation.study_file import load_study

    share = _share(task)
    loaded = load_study(Path(file), overrides or ())
    folder = Path(out or loaded.file.output or Path("pgest-studies", Path(file).stem))
    check_writable(folder)
    if (folder / "fit.json").exists():
        raise InputError(f"'{folder}' holds a fit.", "Give the study a folder of its own.")
    batches = plan_batches(loaded, folder)
    with terminal(as_json, quiet) as output, use_workers(jobs, scheduler):
        ran = run_batches(loaded, batches[share])
    if (summary := summarize(loaded, batches)) is None:
        waiting = f"Ran {ran:,} batches. The task that ends last writes the results in {folder}"
        output.show({"output": str(folder), "complete": False, "ran": ran}, lambda: [waiting])
        return
    save_summary(summary, folder)
    document = summary | {"output": str(folder), "complete": True, "ran": ran}
    output.show(document, lambda: [*study_parts(summary), f"Results are in {folder}"])
    output.warn(summary["warnings"])


def _share(task: str | None) -> slice:
    match = re.fullmatch(r"([0-9]{1,9})/([0-9]{1,9})", "1/1" if task is None else task)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise InputError(f"--task {task} cannot be read.", "Give it as 3/10, from 1/10 to 10/10.")
    return slice(int(match[1]) - 1, None, int(match[2]))
