"""A design that ships with pgest, as `pgest simulate` draws it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pgest.simulation.study_file import Scenario


@dataclass(frozen=True)
class Packaged:
    name: str
    parameters: dict[str, Any]

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        return pd.DataFrame(Scenario.of(self.name, self.parameters).generate(rng).columns)

    def spec_and_truth(self) -> tuple[dict[str, Any], dict[str, float]]:
        """Neither depends on the draw."""
        drawn = Scenario.of(self.name, self.parameters).generate(np.random.default_rng(0))
        return drawn.spec, drawn.truth
