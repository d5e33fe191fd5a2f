"""The propensity and censoring models, and the row weights that follow from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pgest.arrays import Floats, Json
from pgest.data.sample import Block, Sample
from pgest.models.logistic import Logistic, LogisticRows, Response, fit_logistic
from pgest.models.targets import raw_coefficients
from pgest.numerics.sandwich import NuisanceTerms
from pgest.spec.base import Spec
from pgest.subjects import running_sums

PROPENSITY_REMEDY = (
    "Remove or merge such terms (they are propensity.covariates, by default the covariates), or "
    "set propensity.penalty: ridge."
)
CENSORING_REMEDY = "Remove or merge such terms in censoring.covariates."


def treated_when_available(block: Block) -> tuple[Floats, Floats]:
    return block.treatment, block.weights * block.panel.roles.get("available", 1.0)


def uncensored(block: Block) -> tuple[Floats, Floats]:
    return np.isfinite(block.outcome).astype(float), block.weights


@dataclass(frozen=True)
class Nuisance:
    """`propensity` is fitted, a known constant, or None for a known column."""

    propensity: Logistic | float | None
    censoring: Logistic | None

    @classmethod
    def fit(
        cls,
        spec: Spec,
        sample: Sample,
        warnings: list[str],
        treated: Response = treated_when_available,
        stays: Response = uncensored,
    ) -> "Nuisance":
        """`treated` and `stays` say which rows the propensity and censoring models describe."""
        propensity: Logistic | float | None = spec.propensity.value
        if not spec.propensity.known:
            ridge = spec.propensity.ridge if spec.propensity.penalty == "ridge" else 0.0
            what = "the propensity model"
            propensity = fit_logistic(sample, "propensity", treated, what, PROPENSITY_REMEDY, ridge)
        censoring = None
        if spec.censoring and sample.total(lambda block: int(np.isnan(block.outcome).sum())):
            what = "the censoring model"
            censoring = fit_logistic(sample, "censoring", stays, what, CENSORING_REMEDY)
        elif spec.censoring:
            warnings.append(
                "No outcome is missing, so there are no censoring weights. For a subject who left, "
                "add a row with an empty outcome."
            )
        return cls(propensity, censoring)

    @classmethod
    def from_json(
        cls,
        spec: Spec,
        stored: Json,
        treated: Response = treated_when_available,
        stays: Response = uncensored,
    ) -> "Nuisance":
        fitted = {
            name: Logistic(name, response, np.array(stored[name]["beta"]), stored[name]["ridge"])
            for name, response in (("propensity", treated), ("censoring", stays))
            if name in stored
        }
        return cls(fitted.get("propensity", spec.propensity.value), fitted.get("censoring"))

    def to_json(self) -> Json:
        return {m.design: {"beta": m.beta.tolist(), "ridge": m.ridge} for m in self._fitted}

    def coefficients(self, sample: Sample) -> dict[str, dict[str, float]]:
        """Log odds of treatment, and of staying uncensored, in the data's units."""
        return {m.design: raw_coefficients(sample.designs[m.design], m.beta) for m in self._fitted}

    def at(self, block: Block) -> "NuisanceRows":
        return NuisanceRows(self, block)

    @property
    def _fitted(self) -> list[Logistic]:
        return [m for m in (self.propensity, self.censoring) if isinstance(m, Logistic)]


@dataclass(frozen=True)
class NuisanceRows:
    """The nuisance models on the N rows of one block."""

    nuisance: Nuisance
    block: Block

    @cached_property
    def propensity(self) -> LogisticRows | None:
        model = self.nuisance.propensity
        return model.at(self.block) if isinstance(model, Logistic) else None

    @cached_property
    def censoring(self) -> LogisticRows | None:
        return self.nuisance.censoring.at(self.block) if self.nuisance.censoring else None

    @cached_property
    def probability(self) -> Floats:
        """π, (N,)."""
        if self.propensity:
            return self.propensity.probability
        if self.nuisance.propensity is not None:
            return np.full(len(self.block.outcome), self.nuisance.propensity)
        # An unavailable row may have no probability; its weight is 0.
        return np.nan_to_num(self.block.panel.roles["propensity.column"], nan=0.5)

    @cached_property
    def censoring_weights(self) -> Floats:
        """(N,): 0 on a censored row, else 1/Π P(uncensored) over the subject's rows so far."""
        if not self.censoring:
            return np.ones(len(self.block.outcome))
        logs = running_sums(np.log(self.censoring.probability), self.block.starts)
        return np.where(np.isfinite(self.block.outcome), np.exp(-logs), 0)

    @cached_property
    def weights(self) -> Floats:
        """(N,): sampling weights, times availability, times censoring weights."""
        return treated_when_available(self.block)[1] * self.censoring_weights

    def terms(self, instrument: Floats, residual: Floats, cross: Floats | None) -> NuisanceTerms:
        """The nuisance part of equations Σ instrument·residual, whose rows carry `weights`.

        Shapes (N, p) and (N,). `cross` (p, q) is their derivative in the propensity model's β,
        or None if that is known.
        """
        censoring = None
        if self.censoring:
            slopes = running_sums(self.censoring_slopes(), self.block.starts) * residual[:, None]
            censoring = instrument.T @ slopes
        return self.join(cross, censoring, instrument.shape[1])

    def censoring_slopes(self) -> Floats:
        """(N, q): the derivative of −log P(uncensored) in β, which is −(1 − p)·x."""
        assert self.censoring
        return self.censoring.x * (self.censoring.probability - 1)[:, None]

    def join(self, propensity: Floats | None, censoring: Floats | None, p: int) -> NuisanceTerms:
        """From the derivatives (p, q) of p equations in each fitted model's β."""
        pairs = ((self.propensity, propensity), (self.censoring, censoring))
        parts = [model.terms(cross) for model, cross in pairs if model and cross is not None]
        return NuisanceTerms.join(parts, len(self.block.sizes), p)
