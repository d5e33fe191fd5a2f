"""The G-estimating equations of Jaman et al., on a block of rows.

A is the treatment and π its propensity. H is the treatment-free design, and B the blip's columns of
it. `products.py` has the same equations as cross-products, on which the path is fast.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pgest.arrays import Bools, Floats, Ints
from pgest.data import Block
from pgest.engine.population import Augmentation, Predictions, augmented
from pgest.nuisance.two_arms import Nuisance
from pgest.numerics.correlation.base import Correlation
from pgest.numerics.sandwich import NuisanceTerms, RowEquations
from pgest.numerics.scaled import ScaledColumns


def efficient_score(
    rows: "SnmmRows", theta: Floats, weigh: Callable[[Floats], Floats]
) -> tuple[ScaledColumns, Floats]:
    """Equations 2 and 3: S(θ) = Σᵢ Dᵢ′Vᵢ⁻¹(yᵢ − Aᵢ·Bᵢψ − Hᵢδ) = 0, with D = [(A − π)·B, H].

    Gives D (N, p) times the rows' weights w, and V⁻¹ times the residuals (N,), by `weigh`.
    """
    psi, delta = np.split(theta, [rows.b.shape[1]])
    instrument = ScaledColumns((rows.weights * rows.r, rows.b), (rows.weights, rows.h))
    residual = rows.y - rows.a * (rows.b @ psi) - rows.h @ delta
    return instrument, weigh(residual[:, None])[:, 0]


class SnmmRows:
    """A, r = A − π, H, B, y and w on N rows. `blip` (k,) are the positions of B in H.

    For the `population` estimand, r is divided by 4π(1 − π), which leaves it as it is at π = ½.
    """

    def __init__(self, block: Block, nuisance: Nuisance, blip: Ints, population: bool) -> None:
        self.starts, self.steps = block.starts, block.steps
        self.nuisance = nuisance.at(block)
        self.weights = self.nuisance.weights
        self.a = block.treatment
        self.population = population
        self.r = self.a - self.nuisance.probability
        if population:
            self.r = (2 * self.a - 1) * self.nuisance.inverse_weights / 4
        self.h = block.matrix("covariates")
        self.y = np.where(np.isnan(block.outcome), 0, block.outcome)
        self.blip = blip
        self.b = self.columns(blip)

    def slope(self) -> Floats:
        """(N,): the derivative of r in the log odds of treatment."""
        p = self.nuisance.probability
        return -self.r * (self.a - p) if self.population else -p * (1 - p)

    def columns(self, at: Ints) -> Floats:
        """Those of H, without a copy where they are all of it."""
        whole = len(at) == self.h.shape[1] and (np.diff(at) == 1).all()
        return self.h if whole else self.h[:, at]


@dataclass(frozen=True)
class SnmmEquations:
    """The equations with the working covariance V = σ²R(α) held fixed."""

    nuisance: Nuisance
    blip: Ints
    correlation: Correlation
    sigma2: float
    alpha: Floats
    population: bool = False

    def __call__(self, block: Block, theta: Floats) -> RowEquations:
        return self.on(self.rows(block), theta)

    def rows(self, block: Block) -> SnmmRows:
        return SnmmRows(block, self.nuisance, self.blip, self.population)

    def predictions(self, block: Block, theta: Floats) -> Predictions:
        """The mean outcome without treatment, Hδ, and with it, Bψ + Hδ."""
        rows = self.rows(block)
        slopes = [ScaledColumns((arm, rows.b), (1.0, rows.h)) for arm in (0, 1)]
        psi, delta = np.split(theta, [len(self.blip)])
        untreated = rows.h @ delta
        means = np.stack([untreated, untreated + rows.b @ psi]).T
        return augmented(Augmentation(rows.nuisance, rows.y), means, slopes)

    def among(self, kept: Bools) -> "SnmmEquations":
        """The equations in the `kept` (p,) parameters alone, which include all of δ."""
        return replace(self, blip=self.blip[kept[: len(self.blip)]])

    def on(self, rows: SnmmRows, theta: Floats) -> RowEquations:
        """The score on these rows, with its derivatives in θ and in the nuisance models."""
        weigh = partial(self.weigh, rows)
        instrument, residual = efficient_score(rows, theta, weigh)
        terms = partial(_nuisance_terms, rows, instrument, residual)
        x = ScaledColumns((rows.a, rows.b), (1.0, rows.h))

        def along(moves: Floats) -> Floats:
            return weigh(x.row_products(moves)[:, None])[:, 0]

        return RowEquations(
            rows.starts, instrument, residual, lambda: weigh(x.whole), terms, along=along
        )

    def weigh(self, rows: SnmmRows, values: Floats) -> Floats:
        """V⁻¹ times each subject's rows of `values` (N, c)."""
        return self.correlation.weigh(values, rows.starts, rows.steps, self.alpha) / self.sigma2


def _nuisance_terms(rows: SnmmRows, instrument: ScaledColumns, residual: Floats) -> NuisanceTerms:
    """The propensity enters through r, and so only the blip's equations."""
    cross = None
    if fitted := rows.nuisance.propensity:
        slope = rows.slope() * rows.weights * residual
        cross = np.zeros((instrument.width, fitted.x.shape[1]))
        cross[: rows.b.shape[1]] = (rows.b * slope[:, None]).T @ fitted.x
    return rows.nuisance.terms(instrument, residual, cross)
