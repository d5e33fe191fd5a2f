"""The nested equations on a block of rows.

A row t has the amounts of treatment D, their surprise r, the modifiers B and the covariates H.
Its blip is G′ψ, for G = D ⊗ B, and its instrument has R = r ⊗ B. A dose's square has no modifier.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from pgest.arrays import Bools, Floats, Ints
from pgest.data import Block
from pgest.models.snmm.nested.stack import Stack
from pgest.nuisance.fit_treatments import TreatmentModels
from pgest.numerics.linalg import row_products
from pgest.numerics.sandwich import NuisanceTerms, RowEquations
from pgest.numerics.scaled import ScaledColumns
from pgest.subjects import running_sums, to_rows


def nested_score(pairs: "Pairs", psi: Floats, delta: Floats) -> tuple[Floats, Floats]:
    """One stage: Σ w·[R, H]·(U − m) = 0, over the pairs of a row t and its outcome's row k.

    U is the outcome without the treatments from t to k: Y − Σ G′ψ, or under the log link
    Y·exp(−Σ G′ψ). Its model m is H′δ, or T·exp(H′δ) for the exposure T. Gives U and m, (N,) each,
    for every stage's ψ (S, k) and this one's δ (p,).
    """
    blips = pairs.total_blip(psi)
    baseline = (pairs.rows.h @ delta) * pairs.used
    if pairs.rows.equations.log:
        return pairs.y * np.exp(-blips), pairs.exposure * np.exp(baseline)
    return pairs.y - blips, baseline


@dataclass(frozen=True)
class NestedEquations:
    """`blip` places B in H. With `per_exposure`, the outcome is Y/T and rows count equally."""

    models: TreatmentModels
    stack: Stack
    blip: Ints
    log: bool
    population: bool
    per_exposure: bool = False

    def __call__(self, block: Block, theta: Floats) -> "StackedEquations":
        rows = NestedRows(self, block)
        psi, delta = self.stack.split(theta)
        stages = [StageAt(pairs, psi, delta[pairs.stage]) for pairs in rows.pairs()]
        used = np.column_stack([one.pairs.used for one in stages])
        used[block.starts[:-1], 0] = True  # so that every subject has a row
        stacked = partial(_stacked, used)
        return StackedEquations(
            np.append(0, np.cumsum(used.sum(axis=1)))[block.starts],
            np.empty((0, 0)),
            stacked([one.residual for one in stages]),
            partial(_dense, used, self.stack.size, stages, "gradient"),
            partial(_nuisance_terms, rows, stages),
            (lambda: stacked([np.sqrt(one.mean * one.factor) for one in stages]))
            if self.log
            else None,
            stack=self.stack,
            stages=stages,
            used=used,
        )


class NestedRows:
    """What the stages share on N rows."""

    def __init__(self, equations: NestedEquations, block: Block) -> None:
        self.equations, self.block = equations, block
        self.treatment = equations.models.treatment.rows(block, equations.population)
        self.dropout = equations.models.nuisance.at(block)
        self.h = block.matrix("covariates")
        self.b = self.h[:, equations.blip]
        self.amounts = equations.models.amounts(block)
        self.g = self.times_modifiers(self.amounts)
        self.r = self.times_modifiers(self.treatment.surprise)

    def times_modifiers(self, amounts: Floats) -> Floats:
        return self.equations.models.amounts.times(self.b, amounts)

    def pairs(self) -> list["Pairs"]:
        blips = self.equations.stack.blips(self.g, self.block)
        return [Pairs(self, stage, own) for stage, own in enumerate(blips)]

    def over_pair(self, values: Floats, later: Ints) -> Floats:
        """The sum from each row to its `later` one; for the population, from the first row."""
        so_far = running_sums(values, self.block.starts)
        return so_far[later] if self.equations.population else so_far[later] - so_far + values


class Pairs:
    """One stage on N rows. Those that are not `used` have no weight, and an outcome of 0."""

    def __init__(self, rows: NestedRows, stage: int, blips: list[tuple[int, Floats]]) -> None:
        self.rows, self.stage, self.blips = rows, stage, blips
        block, equations = rows.block, rows.equations
        self.later, self.reaches, self.is_whole = equations.stack.pairs(stage, block)
        outcome = block.outcome[self.later]
        self.used = self.is_whole & np.isfinite(outcome) & (rows.treatment.weights > 0)
        self.weights = rows.treatment.weights * self.used
        self.weights *= block.panel.roles.get("dropout weights", 1.0)
        if rows.dropout.censoring:
            self.weights *= np.exp(-rows.over_pair(np.log(rows.dropout.staying), self.later))
        self.y, self.exposure = np.where(self.used, outcome, 0), np.ones(len(outcome))
        if "exposure" in block.panel.roles:
            self.exposure = np.where(self.used, block.panel.roles["exposure"][self.later], 1)
        if equations.per_exposure:
            self.y, self.exposure = self.y / self.exposure, np.ones(len(outcome))

    def total_blip(self, psi: Floats) -> Floats:
        """Σ G′ψ over the pair's rows, (N,), for ψ (S, k)."""
        return self.used * sum(columns @ psi[stage] for stage, columns in self.blips)


class StageAt:
    """One stage at θ. Its matrices come in parts: a slice of θ, the rows' factors and columns."""

    def __init__(self, pairs: Pairs, psi: Floats, delta: Floats) -> None:
        self.pairs, self.psi, self.stack = pairs, psi, pairs.rows.equations.stack
        self.unblipped, self.mean = nested_score(pairs, psi, delta)
        self.residual = self.unblipped - self.mean

    @cached_property
    def factor(self) -> Floats:
        """(N,): under the log link, what takes the effects out of the outcome."""
        return np.exp(-self.pairs.total_blip(self.psi))

    def instrument(self) -> Iterator[tuple[slice, Floats, Floats]]:
        """w·[R, H]."""
        pairs = self.pairs
        yield self._effects(pairs.stage, pairs.weights, pairs.rows.r)
        yield self._covariates(pairs.weights)

    def gradient(self) -> Iterator[tuple[slice, Floats, Floats]]:
        """−∂(U − m)/∂θ."""
        pairs, log = self.pairs, self.pairs.rows.equations.log
        for stage, columns in pairs.blips:
            yield self._effects(stage, self.unblipped if log else 1.0 * pairs.used, columns)
        yield self._covariates(pairs.used * (self.mean if log else 1.0))

    def _effects(
        self, stage: int, factors: Floats, columns: Floats
    ) -> tuple[slice, Floats, Floats]:
        return self.stack.slices(stage)[0], factors, _live(columns, self.stack.effects[stage])

    def _covariates(self, factors: Floats) -> tuple[slice, Floats, Floats]:
        stage = self.pairs.stage
        h = _live(self.pairs.rows.h, self.stack.covariates[stage])
        return self.stack.slices(stage)[1], factors, h


@dataclass(frozen=True, kw_only=True)
class StackedEquations(RowEquations):
    """The `used` (N, S) pairs are its rows. Most of each is 0, so the sums go a stage at a time."""

    stack: Stack
    stages: list[StageAt] = field(repr=False)
    used: Bools

    @cached_property
    def instrument(self) -> Floats:
        return _dense(self.used, self.stack.size, self.stages, "instrument")

    def total(self) -> Floats:
        total = np.zeros(self.stack.size)
        for one in self.stages:
            for at, factors, columns in one.instrument():
                total[at] = (factors * one.residual) @ columns
        return total

    def scores(self, leverage: Floats | None = None) -> Floats:
        scores = self._by_subject([one.residual for one in self.stages])
        if leverage is None:
            return scores
        moves, starts = (leverage @ scores.T).T, self.stages[0].pairs.rows.block.starts
        moves = to_rows(moves, starts)
        pulls = (
            sum(factors * row_products(x, moves[:, at]) for at, factors, x in one.gradient())
            for one in self.stages
        )
        return self._by_subject(
            [s.residual + own for s, own in zip(self.stages, pulls, strict=True)]
        )

    def jacobian(self) -> Floats:
        jacobian = np.zeros((self.stack.size, self.stack.size))
        for one in self.stages:
            *effects, free = one.gradient()
            for rows, weights, z in one.instrument():
                weighted = (z * (weights * effects[0][1])[:, None]).T
                for at, _, columns in effects:  # they share their factors
                    jacobian[rows, at] = weighted @ columns
                jacobian[rows, free[0]] = (z * (weights * free[1])[:, None]).T @ free[2]
        return jacobian

    def _by_subject(self, residuals: list[Floats]) -> Floats:
        starts = self.stages[0].pairs.rows.block.starts
        scores = np.empty((len(starts) - 1, self.stack.size), order="F")
        for one, residual in zip(self.stages, residuals, strict=True):
            for at, factors, columns in one.instrument():
                scores[:, at] = ScaledColumns((factors, columns)).by_subject(residual, starts)
        return scores


def _live(columns: Floats, live: Bools) -> Floats:
    return columns if live.all() else columns[:, live]


def _stacked(used: Bools, by_stage: list[Floats]) -> Floats:
    return np.column_stack(by_stage)[used]


def _dense(used: Bools, size: int, stages: list[StageAt], which: str) -> Floats:
    """The stages' "instrument" or "gradient" as one matrix, with a row for each used pair."""
    place = np.cumsum(used).reshape(used.shape) - 1
    whole = np.zeros((int(used.sum()), size))
    for one, on, rows in zip(stages, used.T, place.T, strict=True):
        for at, factors, columns in getattr(one, which)():
            whole[rows[on], at] = columns[on] * factors[on, None]
    return whole


def _nuisance_terms(rows: NestedRows, stages: list[StageAt]) -> NuisanceTerms:
    """The model of treatment enters through r, and that of dropout through w."""
    stack, model, parts = rows.equations.stack, rows.treatment, []
    if model.terms and model.x is not None:
        slopes = [rows.times_modifiers(slope) for slope in model.slopes()]
        cross = np.zeros((stack.size, len(slopes) * model.x.shape[1]))
        for stage, one in enumerate(stages):
            x = model.x * (one.pairs.weights * one.residual)[:, None]
            own = np.hstack([slope.T @ x for slope in slopes])
            cross[stack.slices(stage)[0]] = own[stack.effects[stage]]
        parts.append(model.terms(cross))
    if censoring := rows.dropout.censoring:
        cross, slope = np.zeros((stack.size, censoring.x.shape[1])), rows.dropout.censoring_slopes()
        for one in stages:
            moves = rows.over_pair(slope, one.pairs.later)
            for at, weights, columns in one.instrument():
                cross[at] = columns.T @ (moves * (weights * one.residual)[:, None])
        parts.append(censoring.terms(cross))
    return NuisanceTerms.join(parts, len(rows.block.sizes), stack.size)
