"""A model that pgest does not have: Wallace and Moodie's weighted least squares."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from pgest.engine.blip import EquationRecipe
from pgest.methods import METHODS
from pgest.nuisance.two_arms import Nuisance
from pgest.numerics.sandwich import RowEquations
from pgest.spec.base import PenalizedSpec


class WolsSpec(PenalizedSpec):
    recipe = "outside_model:Wols"
    model: Literal["wols"] = "wols"
    penalty: Literal["scad", "lasso", "none"] = "scad"
    estimand: Literal["overlap"] = "overlap"


@dataclass(frozen=True)
class WolsEquation:
    """Σ x·|A − π|·(y − x′θ) = 0, with x = [A·B, H]."""

    nuisance: Nuisance

    def __call__(self, block, theta):
        fitted = self.nuisance.at(block)
        a, pi = block.treatment, fitted.probability
        x = np.hstack([a[:, None] * block.matrix("modifiers"), block.matrix("covariates")])
        instrument = x * (fitted.weights * np.abs(a - pi))[:, None]
        residual = np.nan_to_num(block.outcome) - x @ theta
        in_propensity = None
        if fitted.propensity:
            slope = fitted.weights * (1 - 2 * a) * pi * (1 - pi) * residual
            in_propensity = (x.T * slope) @ fitted.propensity.x
        terms = fitted.terms(instrument, residual, in_propensity)
        return RowEquations(block.starts, instrument, residual, lambda: x, lambda: terms)


class Wols(EquationRecipe):
    methods = METHODS
    linear = True

    def equation(self, problem, nuisance):
        return WolsEquation(nuisance)

    def title(self, spec):
        return "Dynamic weighted least squares"
