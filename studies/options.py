"""The command line that the studies share."""

import argparse
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Protocol, TypeVar


class Named(Protocol):
    name: str


C = TypeVar("C", bound=Named)


def parse(
    study: str, about: str, cells: Sequence[C], replicates: int = 1000
) -> tuple[argparse.Namespace, list[C]]:
    """The options, and the cells that they ask for."""
    parser = argparse.ArgumentParser(
        description=about, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--replicates", type=positive, default=replicates, help="in each cell")
    parser.add_argument("--only", metavar="REGEX", default=".", help="found in a cell's name")
    parser.add_argument("--jobs", type=positive, default=os.cpu_count() or 1, help="processes")
    parser.add_argument("--seed", type=positive, default=1, help="of every draw")
    parser.add_argument("--out", type=Path, default=Path("pgest-studies", study), help="a folder")
    options = parser.parse_args()
    try:
        chosen = [cell for cell in cells if re.search(options.only, cell.name)]
    except re.error as error:
        parser.error(f"--only is no regular expression: {error}")
    if not chosen:
        parser.error(f"no cell's name matches '{options.only}'")
    return options, chosen


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)
