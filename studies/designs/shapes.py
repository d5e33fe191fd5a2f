"""Designs in which the confounding, or the effect, is not linear."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pgest.numerics.glm import expit


@dataclass(frozen=True)
class BothWrong:
    """A panel in which |l2| and tanh(l4·l5) move both the treatment and the outcome.

    The effect is 0.5 + slopes·(l1, l3). The column `effect` has it, and `chance` has π.
    """

    n: int = 600
    visits: int = 5
    slopes: tuple[float, float] = (0.6, -0.5)

    @property
    def spec(self) -> dict[str, object]:
        roles = {"id": "id", "time": "time", "treatment": "a", "outcome": "y"}
        return roles | {
            "covariates": [f"l{j + 1}" for j in range(12)],
            "correlation": "exchangeable",
        }

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        shocks = rng.standard_normal((self.n, self.visits, 12))
        for t in range(1, self.visits):
            shocks[:, t] += 0.4 * shocks[:, t - 1]
        d = pd.DataFrame(shocks.reshape(-1, 12), columns=[f"l{j + 1}" for j in range(12)])
        d["id"], d["time"] = (index.ravel() for index in np.indices((self.n, self.visits)))
        b, c = d.l2.abs() - 0.9, np.tanh(d.l4 * d.l5)
        d["chance"] = expit(0.5 * d.l1 + 1.2 * b * (1 + 0.5 * np.sign(d.l6)) + 0.8 * c)
        d["a"] = (rng.random(len(d)) < d.chance).astype(int)
        d["effect"] = 0.5 + self.slopes[0] * d.l1 + self.slopes[1] * d.l3
        errors = 0.7 * (rng.standard_normal(self.n)[d.id] + rng.standard_normal(len(d)))
        return d.assign(y=d.l1 + 2 * b + 1.2 * c + np.sin(2 * d.l3) + d.a * d.effect + errors)


@dataclass(frozen=True)
class Clinic:
    """One row for each patient. The `effect` is on the scale of the family's link.

    It is "constant", "linear" in bmi and crp, or has "shapes": a step at 68 in women, a bend in bmi
    and a set of sites. With `curved`, age and bmi confound in ways that linear terms miss.
    """

    n: int = 2_000
    effect: str = "shapes"
    family: str = "gaussian"
    curved: bool = True

    @property
    def spec(self) -> dict[str, object]:
        covariates = ["age", "female", "bmi", "crp", "site", "smoker", "sbp", "visits"]
        return {"treatment": "a", "outcome": "y", "covariates": covariates}

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        n = self.n
        d = pd.DataFrame(
            {
                "age": rng.integers(35, 90, n),
                "female": rng.integers(0, 2, n),
                "bmi": rng.normal(27, 4, n).round(1),
                "crp": rng.lognormal(0.5, 0.6, n).round(2),
                "site": rng.choice(list("ABCDE"), n, p=[0.3, 0.25, 0.2, 0.15, 0.1]),
                "smoker": 1 * (rng.random(n) < 0.2),
                "sbp": rng.normal(130, 15, n).round(),
                "visits": rng.poisson(2, n),
            }
        )
        age, bmi = (d.age - 62) / 16, (d.bmi - 27) / 4
        frailty = self.curved * (0.6 * (age**2 - 1) + 0.4 * age * bmi)
        d["chance"] = expit(0.4 * age - 0.3 * bmi + 0.4 * (d.site == "B") + 0.7 * frailty)
        d["a"] = (rng.random(n) < d.chance).astype(int)
        d["effect"] = {
            "constant": 0.5,
            "linear": 0.5 + 0.5 * bmi - 0.3 * (d.crp - 2),
            "shapes": 1.5 * (d.age > 68) * d.female
            + 0.25 * np.maximum(d.bmi - 28, 0)
            - 1.0 * d.site.isin(["B", "D"]),
        }[self.effect]
        mean = 0.5 * age + 0.3 * bmi + 0.3 * d.smoker + frailty + d.a * d.effect
        if self.family == "gaussian":
            return d.assign(y=mean + rng.standard_normal(n))
        if self.family == "poisson":
            return d.assign(y=rng.poisson(np.exp(mean - 0.5)))
        return d.assign(y=1 * (rng.random(n) < expit(mean - 0.5)))
