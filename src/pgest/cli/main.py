"""The table of commands, and the exit statuses."""

import io
import os
import sys
from typing import Annotated

import typer

from pgest import __version__
from pgest.cli.check import check
from pgest.cli.fit import fit
from pgest.cli.infer import infer
from pgest.cli.init import init, schema
from pgest.cli.predict import predict
from pgest.cli.report import report
from pgest.cli.simulate import simulate
from pgest.cli.study import study
from pgest.cli.terminal import say
from pgest.errors import EstimationError, PgestError

app = typer.Typer(
    name="pgest",
    no_args_is_help=True,
    rich_markup_mode=None,  # plain help starts in a fraction of the time
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (init, check, fit, infer, predict, report, simulate, study, schema):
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
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(arguments, prog_name="pgest")
    except PgestError as error:
        _fail(error)
    except MemoryError:
        remedy = "Use fewer terms, or convert the data to Parquet and give --memory-limit."
        _fail(EstimationError("The memory ran out.", remedy))
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        error.add_note("This is a bug in pgest. Please report it, with the lines above.")
        raise


def _fail(error: PgestError) -> None:
    say("Error:", f"{error.cause}\n{error.remedy}", "red")
    sys.exit(error.exit_status)
