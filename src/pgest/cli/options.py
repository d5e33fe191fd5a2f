"""Arguments and flags that several commands share."""

from typing import Annotated, Any

from typer import Argument, Option

from pgest.methods import METHODS

DEFAULT_FOLDER = "pgest-results"


def method_option(about: str) -> Any:
    return Option("--method", metavar="METHOD", help=about, autocompletion=lambda: list(METHODS))


SpecFile = Annotated[str, Argument(metavar="SPEC", help="The YAML spec.")]
Folder = Annotated[str, Argument(metavar="[DIR]", help="The results folder.")]
DataFile = Annotated[
    str | None, Option("--data", metavar="FILE", help="Read this file in place of the spec's.")
]
Overrides = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Override a key, as in lambda.n=50. Repeats."),
]
Level = Annotated[float | None, Option("--level", help="As in 0.95.")]
Seed = Annotated[int | None, Option("--seed", min=0, help="The seed of the random draws.")]
AsJson = Annotated[bool, Option("--json", help="Print one JSON document instead of tables.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Print only warnings and errors.")]
Jobs = Annotated[
    int | None,
    Option("--jobs", "-j", metavar="N", help="Cores to use. By default, all that are granted."),
]
Scheduler = Annotated[
    str | None, Option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
]
MemoryLimit = Annotated[
    str | None,
    Option("--memory-limit", metavar="SIZE", help="The most memory to use, as in 2GB."),
]
Scratch = Annotated[
    str | None, Option("--scratch", metavar="DIR", help="Where streaming keeps temporary files.")
]
