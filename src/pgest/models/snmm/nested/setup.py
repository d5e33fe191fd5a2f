"""All that comes before selection: the equations, their census, and the fit with every term."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pgest.arrays import Bools, Floats, Ints
from pgest.caveats import warn
from pgest.data import Block, Problem, Sample
from pgest.engine.system import System
from pgest.engine.targets import Layout, candidate_terms
from pgest.errors import EstimationError
from pgest.models.snmm.nested.equation import NestedEquations, NestedRows
from pgest.models.snmm.nested.follow_up import exposure_differs
from pgest.models.snmm.nested.stack import Stack
from pgest.models.snmm.nested.stages import (
    at_stage,
    effect_columns,
    every_stage,
    stage_names,
    with_live_terms,
)
from pgest.nuisance.fit_treatments import TreatmentModels
from pgest.numerics.roots import find_root
from pgest.spec.snmm import SnmmSpec
from pgest.subjects import count_subjects, to_rows

FAR_DOSE = " If the doses are far from 0, set treatment.reference to a usual one."
SAME = 1e-9  # standard deviations


class Census(NamedTuple):
    """Sums over the pairs, with a first axis for the S stages."""

    pairs: Ints
    subjects: Ints
    across_gaps: Ints  # the pairs that are lost to a gap
    modifiers: Floats  # (S, m), Σ w·B
    dose: Floats  # Σ w·D for the first amount
    outcome: Floats  # Σ w·Y
    exposure: Floats  # Σ w·T
    events: Floats  # (S, H), Σ w·Y in each arm
    arms: Floats  # (S, H), Σ w

    @property
    def mean_rows(self) -> Floats:
        return self.modifiers / self.modifiers[:, :1]


def take_census(sample: Sample, equations: NestedEquations) -> Census:
    return sample.total(partial(_census, equations, len(sample.arms)))


def _census(equations: NestedEquations, n_arms: int, block: Block) -> Census:
    rows, found = NestedRows(equations, block), []
    for pairs in rows.pairs():
        w, lost = pairs.weights, pairs.reaches & ~pairs.is_whole & (rows.treatment.weights > 0)
        counts = pairs.used.sum(), count_subjects(pairs.used, block.starts), lost.sum()
        by_arm = [np.bincount(block.treatment.astype(int), v, n_arms) for v in (w * pairs.y, w)]
        sums = w @ rows.b, w @ rows.amounts[:, 0], w @ pairs.y, w @ pairs.exposure
        found.append((*counts, *sums, *by_arm))
    return Census(*map(np.array, zip(*found, strict=True)))


@dataclass(frozen=True)
class Setup:
    """In `problem`, `exposure_weights` is no longer `auto`."""

    problem: Problem[SnmmSpec]
    equations: NestedEquations
    census: Census

    @classmethod
    def of(cls, problem: Problem[SnmmSpec], models: TreatmentModels) -> "Setup":
        equations = equations_of(problem, models, every_stage(problem, models))
        _judge_gaps(problem, census := take_census(problem.sample, equations))
        _require_events(problem, equations, census)
        if (live := with_live_terms(problem, equations)) is not equations:
            equations, census = live, take_census(problem.sample, live)
        if problem.spec.exposure and problem.spec.exposure_weights == "auto":
            by_row = exposure_differs(problem.sample, equations)
            problem = problem.with_keys(exposure_weights="equal" if by_row else "time")
            equations = replace(equations, per_exposure=by_row)
            census = take_census(problem.sample, equations)
        return cls(problem, equations, census)

    @property
    def terms(self) -> Ints:
        """(P,): a label that a modifier's arms share in each stage; −1 if it is not penalized."""
        stack, own = self.equations.stack, candidate_terms(self.problem)
        own = own[effect_columns(self.equations)]
        labels = own + (own.max() + 1) * np.arange(len(stack.stages))[:, None]
        effects = np.where(own >= 0, labels, -1)[stack.effects]
        return np.pad(effects, (0, stack.size - len(effects)), constant_values=-1)

    def fit_everything(self) -> System:
        stack, census, log = self.equations.stack, self.census, self.equations.log
        theta: Floats = np.zeros(stack.size)
        means = census.outcome / census.exposure
        intercepts = [stack.slices(stage)[1].start for stage in range(len(means))]
        theta[intercepts] = np.log(means) if log else means
        every = np.ones(stack.size, dtype=bool)
        system = nested_system(self.problem, self.equations, theta, every)
        if not log:
            return system.refit(every)
        # With ψ at 0 the rest is a Poisson fit, from which Newton's steps seldom stray.
        for free in (np.arange(stack.size) >= stack.n_effects, every):
            found = find_root(system.linearized, theta, free)
            if found is None:
                raise EstimationError(
                    "The equations of link: log have no solution with every term. Some term may "
                    "mark rows that have no events under one treatment.",
                    "Use fewer modifiers and covariates, or merge rare categories."
                    + (FAR_DOSE if self.problem.spec.is_dose else ""),
                )
            theta = found
        return replace(system, theta=theta)


def _judge_gaps(problem: Problem[SnmmSpec], census: Census) -> None:
    lost, used = int(census.across_gaps.sum()), int(census.pairs.sum())
    said = (
        f"{lost:,} pairs of a treatment and a later outcome cannot be used, beside {used:,} that "
        "can, because a time between them has no usable row."
    )
    remedy = "If nobody was treated at such times, set time.step: visit."
    if lost > used and problem.spec.outcome_at == "last":
        raise EstimationError(said, f"{remedy} Or add those rows.")
    if lost:
        warn("pairs-across-gaps", f"{said} The gaps must be by chance. {remedy}")


def _require_events(problem: Problem[SnmmSpec], equations: NestedEquations, census: Census) -> None:
    if equations.log and (empty := np.argwhere((census.events == 0) & (census.arms > 0))).size:
        stage, arm = empty[0]
        where = at_stage(problem, stage_names(problem, equations.stack)[stage])
        raise EstimationError(
            f"With {problem.sample.arms[arm]} as the treatment, the outcome is always 0{where}, so "
            "a ratio is 0 or infinite.",
            "Report the counts, or ask for fewer effects.",
        )


def equations_of(
    problem: Problem[SnmmSpec], models: TreatmentModels, stack: Stack
) -> NestedEquations:
    spec = problem.spec
    log, population = spec.link == "log", spec.estimand == "population"
    by_row = spec.exposure_weights == "equal"
    return NestedEquations(models, stack, Layout.of(problem).blip, log, population, by_row)


def nested_system(
    problem: Problem[SnmmSpec], equations: NestedEquations, theta: Floats, active: Bools
) -> System:
    stack = equations.stack
    is_modifier = np.broadcast_to(effect_columns(equations) > 0, stack.effects.shape)[stack.effects]
    candidate = np.pad(is_modifier, (0, stack.size - stack.n_effects))
    linear = not equations.log
    system = System(problem.sample, equations, theta, stack.n_effects, active, candidate, linear)
    return replace(system, stages=len(stack.stages))


def changing_modifiers(sample: Sample) -> Bools:
    """(m,): the modifiers' columns that change within some subject."""
    return sample.total(_changes) > 0


def _changes(block: Block) -> Ints:
    b = block.matrix("modifiers")
    return (np.abs(b - to_rows(b[block.starts[:-1]], block.starts)) > SAME).sum(axis=0)
