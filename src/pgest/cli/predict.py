"""`pgest predict`."""

from typing import Annotated, Any

from typer import Option

from pgest.cli import options
from pgest.cli.terminal import terminal
from pgest.errors import InputError

METHOD = "A method that has been run on the fit. By default, the spec's first."


def predict(
    data: Annotated[str, Option("--data", metavar="FILE", help="The new rows.")],
    out: Annotated[str, Option("--out", metavar="FILE", help="A .csv or .parquet file.")],
    folder: options.Folder = options.DEFAULT_FOLDER,
    method: Annotated[str | None, options.method_option(METHOD)] = None,
    as_json: options.AsJson = False,
    quiet: options.Quiet = False,
) -> None:
    """Give the effect and the recommended arm for new rows."""
    from collections import Counter
    from os.path import realpath
    from pathlib import Path

    from pgest import caveats, prediction
    from pgest.analysis import Analysis
    from pgest.errors import some
    from pgest.results.disk import write_file
    from pgest.results.folder import is_owned
    from pgest.results.formats import table_bytes
    from pgest.runtime.workers import use_workers

    analysis, path = Analysis.load(folder), Path(out)
    inputs = [data, *([analysis.spec.data.path] if analysis.spec.data else [])]
    if is_owned(path) or realpath(path) in map(realpath, inputs):
        raise InputError(f"--out {out} would replace data or results.", "Choose another name.")
    with terminal(as_json, quiet) as output, use_workers():
        found = prediction.predict(analysis, data, method)
        write_file(path, table_bytes(found.table, path))
    arms = found.table["recommended"]
    counts = Counter(
        _group(analysis.results.fit.data.treatment.dose, arm) for arm in arms if arm is not None
    )
    document = {"output": out, "n_rows": len(arms), "method": found.method, "recommended": counts}
    shares = some([f"{arm} for {count:,}" for arm, count in sorted(counts.items())], 20)
    done = f"Wrote {len(arms):,} rows to {out}. Recommended: {shares or 'nothing'}."
    output.show(document | caveats.to_json(found.warnings), lambda: ["\n".join(found.about), done])
    output.warn(text for _, text in found.warnings)


def _group(dose: dict[str, Any] | None, recommended: Any) -> str:
    if not dose:
        return str(recommended)
    return f"{recommended:g}" if recommended in (dose["low"], dose["high"]) else "a dose between"
