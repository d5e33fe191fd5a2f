"""`pgest calibrate`."""

from pgest.cli import options
from pgest.cli.terminal import terminal


def calibrate(
    folder: options.Folder = options.DEFAULT_FOLDER,
    level: options.Level = None,
    seed: options.Seed = None,
    data: options.DataFile = None,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    memory_limit: options.MemoryLimit = None,
    scratch: options.Scratch = None,
    as_json: options.AsJson = False,
    quiet: options.Quiet = False,
) -> None:
    """Check the predicted effects in subjects that the fit has not seen."""
    from pgest.analysis import Analysis, Resources
    from pgest.report.learning import calibration_parts
    from pgest.results.disk import check_writable

    analysis = Analysis.load(folder, Resources(jobs, scheduler, memory_limit, scratch))
    results = analysis.results
    assert results.folder is not None
    check_writable(results.folder)
    with terminal(as_json, quiet) as output:
        found = analysis.calibrate(data, seed, level)
        results.add_files(results.calibration_files())
    output.show(
        {"output": folder} | found, lambda: [*calibration_parts(found), f"Results are in {folder}"]
    )
    output.warn(found["warnings"])
