"""The cells of `msm` with `family: survival`, all under time-varying confounding and dropout."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import logit

from pgest.simulation.designs.survival import Parameters, histories
from studies.designs.packaged import Packaged
from studies.robustness.cell import Cell

HAZARD_RATIO, RISK_DIFFERENCE = "a (hazard ratio)", "risk difference"


@dataclass(frozen=True)
class Survival:
    """The packaged design, with these `settings`."""

    n: int = 2_000
    settings: dict[str, Any] = field(default_factory=dict)

    @property
    def packaged(self) -> Packaged:
        return Packaged("survival", self.settings | {"n": self.n})

    def draw(self, rng: Generator) -> pd.DataFrame:
        return self.packaged.draw(rng)


@dataclass(frozen=True)
class AlwaysAgainstNever:
    """The hazard ratio at v = 0, or the difference in risk at the end of follow-up."""

    row: str

    def exact(self, design: Survival) -> float:
        return design.packaged.spec_and_truth()[1][self.row]

    def oracle(self, design: Survival, rng: Generator) -> float:
        parameters = Parameters(**design.packaged.parameters)
        never, always = (histories(parameters, deepcopy(rng), forced) for forced in (0, 1))
        if self.row == RISK_DIFFERENCE:
            return always["y"][:, -1].mean() - never["y"][:, -1].mean()
        # In the first interval every form of the effect is that of one treatment.
        first = [arm["y"][arm["v"][:, 0] == 0, 0].mean() for arm in (never, always)]
        return float(np.exp(np.diff(logit(first))[0]))


def survival() -> Iterator[Cell]:
    designs = {
        "treatment that never stops": {},
        "treatment that stops and starts": {"stops": True},
        "an effect that adds up": {"effect_of": "cumulative", "effect": -0.12, "stops": True},
        "24 intervals and a modifier": {"J": 24, "modification": 0.4},
    }
    for feature, settings in designs.items():
        design = Survival(settings=settings)
        spec = design.packaged.spec_and_truth()[0]
        for row, name in ((HAZARD_RATIO, "hazard ratio"), (RISK_DIFFERENCE, "risk difference")):
            yield Cell(design, spec, AlwaysAgainstNever(row), f"survival, {feature}, {name}")
