"""Cross features of real studies with every model. Exit 1 if a cell fails, or many warn in vain."""

import sys

import pandas as pd

from studies import options, output, runner
from studies.robustness import summary
from studies.robustness.features import CELLS
from studies.robustness.verdict import judge, study_passes


def main() -> int:
    given, cells = options.parse("robustness", __doc__, CELLS)
    results = runner.run(cells, given.replicates, given.seed, given.jobs)
    table = pd.DataFrame([judge(cell, own) for cell, own in zip(cells, results, strict=True)])
    print(output.markdown(summary.by_model(table)))
    output.write(given, "Robustness", table, summary.sections(table))
    return 0 if study_passes(table) else 1


if __name__ == "__main__":
    sys.exit(main())
