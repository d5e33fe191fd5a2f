"""The propensity and censoring models, and the row weights that follow from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pgest.arrays import Bools, Floats, Json
from pgest.data import Block, Sample
from pgest.nuisance.logistic import Logistic, LogisticRows
from pgest.nuisance.schedule import Cell, Decisions, Response, Schedule
from pgest.numerics.sandwich import NuisanceTerms
from pgest.numerics.scaled import Matrix, ScaledColumns
from pgest.spec.base import Spec
from pgest.subjects import running_sums

PROPENSITY_REMEDY = (
    "Remove or merge such terms (they are propensity.covariates, by default the covariates and the "
    "modifiers), or set propensity.penalty: ridge."
)


def treated_when_available(block: Block) -> tuple[Floats, Floats]:
    """The `Response` of the usual propensity model."""
    roles = block.panel.roles
    return block.treatment, block.weights * roles.get("available", 1.0) * roles.get("recorded", 1.0)


def uncensored(block: Block) -> tuple[Floats, Floats]:
    return np.isfinite(block.outcome).astype(float), block.weights


@dataclass(frozen=True)
class Nuisance:
    """`propensity` is fitted, a known constant, or None for a known column.

    `treatment_times` and `dropout_times` say when each can happen. With `assigned_once`, each
    subject's treatments all follow from one choice, and the arms are compared at every visit.
    """

    propensity: Logistic | float | None
    censoring: Logistic | None
    treatment_times: Schedule = Schedule()
    dropout_times: Schedule = Schedule()
    assigned_once: bool = False

    @classmethod
    def from_json(
        cls,
        spec: Spec,
        stored: Json,
        treated: Response = treated_when_available,
        stays: Response = uncensored,
    ) -> "Nuisance":
        times, fitted = [], {}
        for name, response in (("propensity", treated), ("censoring", stays)):
            closed = stored.get("closed", {}).get(name, ())
            times.append(Schedule(tuple(Cell(*cell) for cell in closed)))
            if name in stored:
                decisions = Decisions(response, times[-1])
                fitted[name] = Logistic.from_json(name, decisions, stored[name])
        propensity = fitted.get("propensity", spec.propensity.value)
        once = stored.get("assigned_once", False)
        return cls(propensity, fitted.get("censoring"), times[0], times[1], once)

    def to_json(self) -> Json:
        closed = {"propensity": self.treatment_times.closed, "censoring": self.dropout_times.closed}
        models = {model.design: model.to_json() for model in self.fitted}
        return models | {"closed": closed, "assigned_once": self.assigned_once}

    def coefficients(self, sample: Sample) -> dict[str, dict[str, float]]:
        """Log odds of treatment, and of staying uncensored, in the data's units."""
        return {model.design: model.coefficients(sample) for model in self.fitted}

    def at(self, block: Block) -> "NuisanceRows":
        return NuisanceRows(self, block)

    def compared(self, block: Block) -> Bools:
        return self.at(block).compared

    def chances(self, block: Block) -> tuple[Floats, Floats]:
        """The weights (N,) of the rows that are compared, and each arm's probability (N, 2)."""
        rows = self.at(block)
        treated = rows.probability
        return rows.weights * rows.compared, np.column_stack([1 - treated, treated])

    @property
    def fitted(self) -> list[Logistic]:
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
    def undecided(self) -> Bools:
        """(N,): the rows on which only one treatment was possible, or none was recorded."""
        rows = self.nuisance.treatment_times.is_closed(self.block)
        rows |= self.block.panel.roles.get("recorded", 1.0) == 0
        if self.nuisance.propensity is None:
            return rows | np.isin(self.block.panel.roles["propensity.column"], (0, 1))
        return rows | self.propensity.certain if self.propensity else rows

    @cached_property
    def probability(self) -> Floats:
        """π, (N,). On an undecided row it is the row's own treatment."""
        if self.propensity:
            p = self.propensity.probability
        elif self.nuisance.propensity is not None:
            p = np.full(len(self.block.outcome), self.nuisance.propensity)
        else:  # an unavailable row may have no probability; its weight is 0
            p = np.nan_to_num(self.block.panel.roles["propensity.column"], nan=0.5)
        return np.where(self.undecided, self.block.treatment, p)

    @cached_property
    def received(self) -> Floats:
        """(N,): the probability of the row's own treatment."""
        return np.where(self.block.treatment > 0, self.probability, 1 - self.probability)

    @cached_property
    def compared(self) -> Bools:
        """(N,): the rows with an outcome on which either treatment was possible."""
        return (self.weights > 0) & ~self.undecided

    @cached_property
    def inverse_weights(self) -> Floats:
        """(N,): one over `received` on the rows that are compared, and 0 on the others."""
        return np.divide(1, self.received, out=np.zeros(len(self.compared)), where=self.compared)

    @cached_property
    def staying(self) -> Floats:
        """(N,): P(uncensored), which is 1 on the rows that the censoring model leaves out."""
        assert self.censoring
        return np.where(self.censoring.response[1] > 0, self.censoring.probability, 1)

    @cached_property
    def censoring_weights(self) -> Floats:
        """(N,): 0 on a censored row, else 1/Π P(uncensored) over the subject's rows so far.

        A dropout who is known to have been at risk for a share of its interval counts there too.
        """
        seen, roles = np.isfinite(self.block.outcome), self.block.panel.roles
        if not self.censoring:
            return 1.0 * seen
        if "share" in roles:
            seen |= (roles["share"] * roles.get("recorded", 1.0) > 0) & ~self.censoring.certain
        logs = running_sums(np.log(self.staying), self.block.starts)
        return np.where(seen, np.exp(-logs), 0)

    @cached_property
    def weights(self) -> Floats:
        """(N,): sampling weights, times availability, times censoring weights."""
        return treated_when_available(self.block)[1] * self.censoring_weights

    def terms(self, instrument: Matrix, residual: Floats, cross: Floats | None) -> NuisanceTerms:
        """The nuisance part of equations Σ instrument·residual, whose rows carry `weights`.

        Shapes (N, p) and (N,). `cross` (p, q) is their derivative in the propensity model's β,
        or None if that is known.
        """
        p = ScaledColumns.of(instrument).width
        return self.join(cross, self.censoring_cross(instrument, residual), p)

    def censoring_cross(self, instrument: Matrix, residual: Floats) -> Floats | None:
        """(p, q): the derivative of such equations in the censoring model's β, if there is one."""
        if not self.censoring:
            return None
        slopes = running_sums(self.censoring_slopes(), self.block.starts) * residual[:, None]
        return ScaledColumns.of(instrument).total(slopes.T).T

    def censoring_slopes(self) -> Floats:
        """(N, q): the derivative of −log P(uncensored) in β, which is −(1 − p)·x."""
        assert self.censoring
        return self.censoring.x * (self.staying - 1)[:, None]

    def join(self, propensity: Floats | None, censoring: Floats | None, p: int) -> NuisanceTerms:
        """From the derivatives (p, q) of p equations in each fitted model's β."""
        pairs = ((self.propensity, propensity), (self.censoring, censoring))
        parts = [model.terms(cross) for model, cross in pairs if model and cross is not None]
        return NuisanceTerms.join(parts, len(self.block.sizes), p)
