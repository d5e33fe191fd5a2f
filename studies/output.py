"""A study's two files, and the tallies of messages that go in them."""

import argparse
import re
from collections import Counter
from collections.abc import Iterable, Sequence

import pandas as pd

import pgest
from studies.runner import Replicate

NUMBER = re.compile(r"(?<![A-Za-z\d])[-+]?\d+(?:[.,]\d+)*(?:e[-+]?\d+)?")
COMMONEST = 3


def tallies(replicates: Sequence[Replicate]) -> dict[str, object]:
    """The columns that every study's cells.csv ends with."""
    return {
        "refused": share(bool(one.refusal) for one in replicates),
        "crashed": share(bool(one.crash) for one in replicates),
        "seconds_per_fit": sum(one.seconds for one in replicates) / len(replicates),
        "commonest_warnings": commonest([one.warnings for one in replicates]),
        "commonest_refusals": commonest([[one.refusal] for one in replicates]),
        "commonest_crashes": commonest([[one.crash] for one in replicates]),
    }


def share(flags: Iterable[bool]) -> float:
    counted = list(flags)
    return sum(counted) / len(counted)


def commonest(messages: Sequence[Sequence[str]]) -> str:
    """The share of fits with each kind of message: its first sentence, without its numbers."""
    counts: Counter[str] = Counter()
    for own in messages:
        kinds = {NUMBER.sub("#", text).split(". ")[0].rstrip(".") for text in own if text}
        counts.update(sorted(kinds))
    return " // ".join(
        f"{percent(n / len(messages))} {kind}" for kind, n in counts.most_common(COMMONEST)
    )


def percent(value: float) -> str:
    return "" if pd.isna(value) else f"{value:.1%}"


def markdown(table: pd.DataFrame) -> str:
    lines = [list(table.columns), ["---"] * table.shape[1], *table.to_numpy().tolist()]
    escaped = [[" ".join(str(cell).split()).replace("|", r"\|") for cell in row] for row in lines]
    return "\n".join(f"| {' | '.join(row)} |" for row in escaped)


def messages_table(cells: pd.DataFrame) -> pd.DataFrame:
    """The cells that have any message."""
    kinds = ["commonest_warnings", "commonest_refusals", "commonest_crashes"]
    table = cells.loc[(cells[kinds] != "").any(axis=1), ["cell", *kinds]]
    return table.rename(columns=lambda name: name.removeprefix("commonest_"))


def write(
    options: argparse.Namespace, title: str, cells: pd.DataFrame, sections: Sequence[str]
) -> None:
    """cells.csv and summary.md."""
    minutes = cells["seconds_per_fit"].sum() * options.replicates / 60
    parts = [
        f"# {title}",
        f"pgest {pgest.__version__}; {options.replicates:,} replicates in each cell; "
        f"seed {options.seed}; {minutes:.1f} core-minutes.",
        *sections,
        "## The commonest messages",
        markdown(messages_table(cells)),
    ]
    options.out.mkdir(parents=True, exist_ok=True)
    cells.to_csv(options.out / "cells.csv", index=False)
    (options.out / "summary.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")
    for name in cells.loc[~cells["passed"], "cell"]:
        print(f"FAILS: {name}")
    print(f"Wrote cells.csv and summary.md in {options.out}.")
