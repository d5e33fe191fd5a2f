"""The study's summary, in Markdown."""

import pandas as pd

from studies.output import markdown, percent
from studies.robustness.verdict import (
    LEAST_COVERAGE,
    LEAST_TOLD,
    MOST_COVERAGE,
    MOST_FALSE_ALARMS,
    false_alarms,
)

RULES = (
    f"A cell passes if it covers {LEAST_COVERAGE:.0%} to {MOST_COVERAGE:.0%}, or if at least "
    f"{LEAST_TOLD:.0%} of its fits are refused or warned of for the real cause. A refusal or a "
    f"missing interval does not cover. At most {MOST_FALSE_ALARMS:.0%} of the sound cells' fits "
    "may have a warning. A range of coverage leaves out the cells that pass by naming the cause."
)


def sections(cells: pd.DataFrame) -> list[str]:
    return [RULES, "## By model", markdown(by_model(cells)), "## Cells", markdown(by_cell(cells))]


def by_model(cells: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for model, own in [*cells.groupby("model", sort=False), ("all", cells)]:
        told = own["verdict"] == "names the cause"
        coverage = own.loc[~told, "coverage"]
        span = f"{percent(coverage.min())} to {percent(coverage.max())}"
        rows.append(
            {
                "model": model,
                "cells": len(own),
                "cover": (own["verdict"] == "covers").sum(),
                "name the cause": told.sum(),
                "fail": (~own["passed"]).sum(),
                "coverage": span if len(coverage) else "",
                "sound cells": own["sound"].sum(),
                "sound fits warned": percent(false_alarms(own)),
            }
        )
    return pd.DataFrame(rows)


def by_cell(cells: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "cell": cells["cell"],
            "row": cells["row"],
            "sound": cells["sound"].map({True: "yes", False: "no"}),
            "truth": cells["truth"].map(number),
            "mean": cells["mean_estimate"].map(number),
            "coverage": cells["coverage"].map(percent),
            "refused": cells["refused"].map(percent),
            "warned": (cells["n_warned"] / cells["n_fitted"]).map(percent),
            "told the cause": cells["told_cause"].map(percent),
            "verdict": cells["verdict"].where(cells["passed"], "**" + cells["verdict"] + "**"),
        }
    )


def number(value: float) -> str:
    return "" if pd.isna(value) else f"{value:.3g}"
