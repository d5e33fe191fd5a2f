"""`pgest simulate`."""

from typing import Annotated

from typer import Argument, Option

from pgest.cli import options
from pgest.cli.terminal import terminal
from pgest.errors import InputError


def simulate(
    design: Annotated[
        str | None, Argument(metavar="[DESIGN]", help="Leave it out to list the designs.")
    ] = None,
    out: Annotated[
        str | None,
        Option("--out", metavar="FILE", help="A .csv or .parquet file. The spec goes beside it."),
    ] = None,
    seed: options.Seed = None,
    overrides: Annotated[
        list[str] | None,
        Option("--set", metavar="KEY=VALUE", help="Set a parameter, as in n=500. Repeats."),
    ] = None,
    as_json: options.AsJson = False,
    quiet: options.Quiet = False,
) -> None:
    """Draw a data set from a named design, with a spec to fit it."""
    from pathlib import Path

    from pgest.report.layout import columns_table
    from pgest.simulation.export import list_designs, write_simulated
    from pgest.simulation.study_file import Scenario
    from pgest.spec.load import apply_overrides

    with terminal(as_json, quiet) as output:
        if design is None:
            table = list_designs()
            output.show(table, lambda: [columns_table("Designs", table)])
            return
        scenario = Scenario.of(design, apply_overrides({}, overrides or ()))
        if out is None:
            raise InputError("There is no --out.", f"Name the file, as in --out {design}.csv.")
        about = write_simulated(scenario, 1 if seed is None else seed, Path(out))
    done = f"Wrote {about['n_rows']:,} rows to {out}. To fit them: pgest fit {about['spec']}"
    output.show(about, lambda: [done])
