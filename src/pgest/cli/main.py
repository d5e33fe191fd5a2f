"""The table of commands, and the exit statuses."""

import os
import sys
from typing import Annotated

import typer

from pgest import __version__
from pgest.cli.calibrate import calibrate
from pgest.cli.check import check
from pgest.cli.fit import fit
from pgest.cli.infer import infer
from pgest.cli.init import init, schema
from pgest.cli.predict import predict
from pgest.cli.report import report
from pgest.cli.sensitivity import sensitivity
from pgest.cli.simulate import simulate
from pgest.cli.streams import guarded_errors, guarded_output, open_closed_streams
from pgest.cli.study import study
from pgest.cli.terminal import say
from pgest.errors import EstimationError, PgestError
from pgest.runtime.cleanup import end_on_interrupt
from pgest.runtime.threads import ONE_BLAS_THREAD

app = typer.Typer(
    name="pgest",
    no_args_is_help=True,
    rich_markup_mode=None,  # plain help starts in a fraction of the time
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
ANALYSES = (init, check, fit, infer, calibrate, sensitivity, predict, report)
for command in (*ANALYSES, simulate, study, schema):
    app.command()(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"pgest {__version__}")
        raise typer.Exit


@app.callback()
def _pgest(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """For whom does a treatment work differently, and how sure can you be?"""


def main(arguments: list[str] | None = None) -> None:
    """With no `arguments`, pgest is the whole program, and may set the process up as it needs."""
    if arguments is None:
        end_on_interrupt()
        open_closed_streams()
        os.environ.update(ONE_BLAS_THREAD)
    with guarded_errors():
        _run(arguments)


def _run(arguments: list[str] | None) -> None:
    try:
        with guarded_output():
            app(arguments, prog_name="pgest")
    except PgestError as error:
        _fail(error)
    except MemoryError:
        remedy = "Use fewer terms, or convert the data to Parquet and give --memory-limit."
        _fail(EstimationError("The memory ran out.", remedy))
    except Exception as error:
        error.add_note("This is a bug in pgest. Please report it, with the lines above.")
        raise


def _fail(error: PgestError) -> None:
    say("Error:", f"{error.cause}\n{error.remedy}", "red")
    sys.exit(error.exit_status)
