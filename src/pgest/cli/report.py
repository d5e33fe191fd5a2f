"""`pgest report`."""

from pgest.cli import options
from pgest.cli.terminal import terminal


def report(
    folder: options.Folder = options.DEFAULT_FOLDER,
    as_json: options.AsJson = False,
    quiet: options.Quiet = False,
) -> None:
    """Write report.html and figures, for a fit or a study."""
    from pathlib import Path

    from pgest.report.page import fit_report, study_report
    from pgest.results.contents import Results, load_study_summary
    from pgest.results.folder import write_files

    place = Path(folder)
    with terminal(as_json, quiet) as output:
        if (place / "study.json").is_file():
            files = study_report(load_study_summary(place))
            write_files(place, files, replace_all=False)
        else:
            results = Results.load(place)
            results.add_files(files := fit_report(results))
    done = f"Wrote {place / 'report.html'}. Its figures and tables are beside it."
    output.show({"output": folder, "files": sorted(files)}, lambda: [done])
