"""Measure sizes and coverage where few subjects inform them. Exit 1 if one misses its target."""

import sys

import pandas as pd

from studies import options, output, runner
from studies.small_samples.cells import CELLS
from studies.small_samples.verdict import judge

RULES = (
    "A fit that is refused, or gives no p-value or no interval, neither rejects nor covers. "
    "'not given' is the share of such fits, and includes those that do not select the term."
)


def by_cell(cells: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "cell": cells["cell"],
            "measure": cells["measure"],
            "rate": cells["rate"].map(output.percent),
            "±": cells["monte_carlo_error"].map(output.percent),
            "target": cells["target"],
            "not given": cells["not_given"].map(output.percent),
            "refused": cells["refused"].map(output.percent),
            "verdict": cells["passed"].map({True: "passes", False: "**fails**"}),
        }
    )


def main() -> int:
    given, cells = options.parse("small-samples", __doc__, CELLS)
    results = runner.run(cells, given.replicates, given.seed, given.jobs)
    table = pd.DataFrame([judge(cell, own) for cell, own in zip(cells, results, strict=True)])
    shown = output.markdown(by_cell(table))
    print(shown)
    output.write(given, "Small samples", table, [RULES, shown])
    return 0 if table["passed"].all() else 1


if __name__ == "__main__":
    sys.exit(main())
