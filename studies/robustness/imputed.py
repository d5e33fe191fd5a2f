"""The cells of `missing: impute`, where complete cases would be biased."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from studies.designs.gaps import Gaps
from studies.robustness.cell import Cell


@dataclass(frozen=True)
class Slope:
    """The blip's coefficient of x, or of the western site."""

    row: str

    def exact(self, design: Gaps) -> float:
        return 1.0

    def oracle(self, design: Gaps, rng: Generator) -> float:
        treated, untreated = design.draw(deepcopy(rng), 1), design.draw(rng, 0)
        x = np.column_stack([np.ones(len(treated)), treated.x, treated.site == "west"])
        return float(np.linalg.lstsq(x, treated.y - untreated.y)[0][1 if self.row == "a:x" else 2])


def imputed() -> Iterator[Cell]:
    designs = {
        "a modifier that is missing at random": (Gaps(), "a:x"),
        "a baseline category that is missing at random": (Gaps(400, 4, "site"), "a:site[T.west]"),
    }
    for feature, (design, row) in designs.items():
        yield Cell(design, design.spec(), Slope(row), feature)
