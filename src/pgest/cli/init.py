"""`pgest init` and `pgest schema`: help in writing a spec."""

from typing import Annotated

from typer import Argument, Option

from pgest.cli import options
from pgest.cli.terminal import terminal
from pgest.errors import InputError

Column = Annotated[str | None, Option(metavar="COLUMN", help="By default, guessed from names.")]


def init(
    data: Annotated[str, Argument(metavar="DATA", help="The data file.")],
    out: Annotated[str, Option("--out", metavar="FILE", help="The spec to write.")] = "config.yaml",
    treatment: Column = None,
    outcome: Column = None,
    subject: Annotated[str | None, Option("--id", metavar="COLUMN", help="Likewise.")] = None,
    time: Column = None,
    sheet: Annotated[str | None, Option(metavar="NAME", help="Of a workbook.")] = None,
    member: Annotated[str | None, Option(metavar="NAME", help="Of a zip or R file.")] = None,
    force: Annotated[bool, Option("--force", help="Replace a spec that exists.")] = False,
    as_json: options.AsJson = False,
    quiet: options.Quiet = False,
) -> None:
    """Write a commented starter spec from a file's columns."""
    from pathlib import Path

    from pgest import caveats
    from pgest.results.disk import write_file
    from pgest.runtime.workers import use_workers
    from pgest.spec.sections import DataFile
    from pgest.starter import starter_spec

    path = Path(out)
    if path.is_file() and (not force or path.resolve() == Path(data).resolve()):
        raise InputError(f"'{out}' exists.", "Name another file with --out, or give --force.")
    given = {"id": subject, "time": time, "treatment": treatment, "outcome": outcome}
    with terminal(as_json, quiet) as output, caveats.collected() as warnings, use_workers():
        file = DataFile(path=data, sheet=sheet, member=member)
        text, roles = starter_spec(file, path.parent, given)
        write_file(path, text.encode(errors="backslashreplace"))
    said = ", ".join(f"{role} {column}" for role, column in roles.items())
    done = f"Wrote {out}{said and ', with '}{said}.\n"
    if blank := [role for role in ("treatment", "outcome") if role not in roles]:
        flags = " ".join(f"--{role} COLUMN" for role in blank)
        done += f"Nothing shows which column is the {' or the '.join(blank)}. Run this again with "
        done += f"{flags} --force, or fill that in.\n"
    done += f"Read it, correct the guesses, then run: pgest check {out}"
    output.show({"output": out, "columns": roles, **caveats.to_json(warnings)}, lambda: [done])
    output.warn(text for _, text in warnings)


def schema() -> None:
    """Print the spec's JSON Schema, for editors."""
    from pgest.spec.load import json_schema

    with terminal(as_json=True, quiet=False) as output:
        output.show(json_schema(), list)
