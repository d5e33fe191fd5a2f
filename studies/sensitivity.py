"""Measure how often the bounds' intervals hold the truth. Exit 1 if that is under 95%.

The hidden confounder has exactly the stated strength. In most cells it is also the worst of that
strength, so that the truth lies on the bound itself.
"""

import sys
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pgest
from studies import means
from studies.means import Cell, Measures

AVERAGE, POPULATION, MODIFIER = "Average effect", "Population average effect", "a:x"
TRUTH = {AVERAGE: 0.5, POPULATION: 0.5, MODIFIER: 0.3}
GRID = (np.arange(2000) + 0.5) / 1000 - 1  # for means over z


def propensity(z: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-0.6 * z))


@dataclass(frozen=True)
class Hidden:
    """y = z + x + (0.5 + 0.3x)·a + γ·u + e, and P(a = 1) = π(z) + b·u, for a hidden u = ±1.

    z is uniform on (−1, 1), x = ±1, and e has variance 1, half of it the subject's in a panel. With
    v = E[π(1 − π)], u explains d = b²/v of the treatment's residual variance, and
    γ²(1 − d)/(γ²(1 − d) + 1) of the outcome's. b and γ make each of those the `share`.
    """

    subjects: int = 1000
    visits: int = 1
    share: float = 0.1
    lasting: bool = False  # u is the same at all of a subject's visits
    through_x: bool = False  # the outcome has γ·u·x, which biases the modifier's term
    bend: float = 0.0  # the outcome also has this times sin 4z

    @property
    def on_treatment(self) -> float:
        """b."""
        return np.sqrt(self.share * np.mean(propensity(GRID) * (1 - propensity(GRID))))

    @property
    def on_outcome(self) -> float:
        """γ."""
        return np.sqrt(self.share) / (1 - self.share)

    def treatment_share(self, term: str) -> float:
        """The population effect's weights have the mean square E[1/(π(1 − π))], with u or not."""
        if term != POPULATION:
            return self.share
        short = propensity(GRID)
        long = np.append(short - self.on_treatment, short + self.on_treatment)
        return 1 - np.mean(1 / (short * (1 - short))) / np.mean(1 / (long * (1 - long)))

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        ids, times = (index.ravel() for index in np.indices((self.subjects, self.visits)))
        z, (x, u) = rng.uniform(-1, 1, len(ids)), rng.choice([-1.0, 1.0], (2, len(ids)))
        if self.lasting:
            u = u[times == 0][ids]
        a = 1 * (rng.random(len(ids)) < propensity(z) + self.on_treatment * u)
        noise = (rng.standard_normal(self.subjects)[ids] + rng.standard_normal(len(ids))) / 2**0.5
        y = z + x + self.bend * np.sin(4 * z) + (TRUTH[AVERAGE] + TRUTH[MODIFIER] * x) * a + noise
        y += self.on_outcome * u * (x if self.through_x else 1)
        idle = {f"w{j}": rng.standard_normal(len(ids)) for j in (1, 2, 3)}
        return pd.DataFrame({"id": ids, "t": times, "a": a, "y": y, "z": z, "x": x, "u": u} | idle)


SPEC = {"id": "id", "time": "t", "treatment": "a", "outcome": "y", "covariates": ["z", "x"]}
FIXED = {"modifiers": ["x"], "penalty": "none"}


def coverage(
    design: Hidden, keys: dict[str, Any], terms: list[str], rng: np.random.Generator
) -> Measures:
    fit, found = pgest.fit(SPEC | keys, design.draw(rng), jobs=1), {}
    for term in terms:
        shares = {"outcome_share": design.share, "treatment_share": design.treatment_share(term)}
        row, truth = fit.sensitivity(**shares).set_index("term").loc[term], TRUTH[term]
        found[f"{term}: covered"] = row.interval_lower <= truth <= row.interval_upper
        found[f"{term}: covered with no bounds"] = row.lower <= truth <= row.upper
        found[f"{term}: bias"] = row.estimate - truth
        found[f"{term}: bound"] = row.estimate - row.bound_lower
    return found


def cell(name: str, design: Hidden, keys: dict[str, Any], *terms: str) -> Cell:
    targets: dict[str, tuple[float, float] | None] = {}
    for term in terms:
        targets[f"{term}: covered"] = (0.95, 1)
        targets[f"{term}: covered with no bounds"] = None
        targets[f"{term}: bias over {term}: bound"] = None
    return Cell(name, partial(coverage, design, keys, list(terms)), targets)


EXCHANGEABLE = FIXED | {"correlation": "exchangeable"}
SELECTED = {"covariates": ["z", "x", "w1", "w2", "w3"]}
CELLS = [
    cell("one row each", Hidden(), FIXED, AVERAGE, POPULATION),
    cell("100 subjects", Hidden(100), FIXED, AVERAGE, POPULATION),
    cell("a modifier", Hidden(through_x=True), FIXED, MODIFIER),
    cell("a modifier, selected among five", Hidden(through_x=True), SELECTED, MODIFIER),
    cell("panel, lasting confounder", Hidden(300, 5, lasting=True), FIXED, AVERAGE, POPULATION),
    cell("panel, exchangeable", Hidden(300, 5), EXCHANGEABLE, AVERAGE),
    cell("panel, exchangeable, lasting", Hidden(300, 5, lasting=True), EXCHANGEABLE, AVERAGE),
    cell("panel, exchangeable, a modifier", Hidden(300, 5, through_x=True), EXCHANGEABLE, MODIFIER),
    cell("flexible learners", Hidden(bend=1.0), FIXED | {"learners": "flexible"}, AVERAGE),
]

if __name__ == "__main__":
    sys.exit(means.main("sensitivity", __doc__, CELLS))
