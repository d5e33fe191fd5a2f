"""All that comes before selection: the stages that the data allow, and the fit with every term."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pgest import limits
from pgest.arrays import Bools, Floats, Ints
from pgest.caveats import warn
from pgest.data import Block, Problem, Sample
from pgest.engine.system import System
from pgest.engine.targets import Layout, candidate_terms
from pgest.errors import EstimationError, InputError, some
from pgest.models.snmm.nested.equation import NestedEquations, NestedRows
from pgest.models.snmm.nested.stack import Stack
from pgest.models.snmm.setup import FEWER_COVARIATES
from pgest.nuisance.fit_treatments import TreatmentModels
from pgest.nuisance.logistic import design_gram
from pgest.numerics.identify import require_independent
from pgest.numerics.linalg import independent_columns, side_by_side, weighted_gram
from pgest.numerics.roots import find_root
from pgest.spec.snmm import SnmmSpec
from pgest.subjects import count_subjects, subject_sums, to_rows

FOLLOW_UP_Z = 2.58  # two-sided, at 1%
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
        events = np.bincount(block.treatment.astype(int), w * pairs.y, n_arms)
        sums = w @ rows.b, w @ rows.amounts[:, 0], w @ pairs.y, w @ pairs.exposure
        found.append((*counts, *sums, events))
    return Census(*map(np.array, zip(*found, strict=True)))


@dataclass(frozen=True)
class Setup:
    """In `problem`, `exposure_weights` is no longer `auto`."""

    problem: Problem[SnmmSpec]
    equations: NestedEquations
    census: Census

    @classmethod
    def of(cls, problem: Problem[SnmmSpec], models: TreatmentModels) -> "Setup":
        equations = equations_of(problem, models, _every_stage(problem, models))
        equations = _with_live_terms(problem, equations)
        if problem.spec.exposure and problem.spec.exposure_weights == "auto":
            by_row = _follow_up_differs(problem.sample, equations)
            problem = problem.with_keys(exposure_weights="equal" if by_row else "time")
            equations = replace(equations, per_exposure=by_row)
        census = take_census(problem.sample, equations)
        if lost := int(census.across_gaps.sum()):
            warn(
                "pairs-across-gaps",
                f"{lost:,} pairs of a treatment and a later outcome were left out, beside the "
                f"{census.pairs.sum():,} that are used, because a time between them has no usable "
                "row. That is harmless if such gaps are by chance. To count visits and not times, "
                "set time.step: visit.",
            )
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
        if log and (empty := np.argwhere(census.events == 0)).size:
            stage, arm = empty[0]
            raise EstimationError(
                f"With {self.problem.sample.arms[arm]} as the treatment, the outcome is always 0 "
                f"at {stage_names(self.problem, stack)[stage]}, so a ratio is 0 or infinite.",
                "Report the counts, or use fewer lags or arms.",
            )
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
                    "Use fewer modifiers and covariates, or merge rare categories.",
                )
            theta = found
        return replace(system, theta=theta)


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
    return System(problem.sample, equations, theta, stack.n_effects, active, candidate, linear)


def effect_columns(equations: NestedEquations) -> Ints:
    """(k,): for each of a stage's effects, its column of the modifiers; 0 for a dose's square."""
    amounts = equations.models.amounts
    columns = np.repeat(np.arange(len(equations.blip)), amounts.n_arms - 1)
    return np.pad(columns, (0, int(amounts.degree == 2)))


def stage_names(problem: Problem[SnmmSpec], stack: Stack) -> list[str]:
    if stack.kind == "lag":
        return [f"lag {lag}" for lag in stack.stages]
    if stack.kind == "pooled":
        return ["the last visit"]
    names = {one["step"]: one["name"] for one in problem.summary.step_names}
    return [f"time {names[step]}" for step in stack.stages]


def _every_stage(problem: Problem[SnmmSpec], models: TreatmentModels) -> Stack:
    spec, amounts = problem.spec, models.amounts
    k = len(problem.designs["modifiers"].columns) * (amounts.n_arms - 1) + (amounts.degree == 2)
    p = len(problem.designs["covariates"].columns)
    stages = tuple(range(spec.lags + 1))
    if spec.by_time:
        stages = tuple(one["step"] for one in problem.summary.step_names)
    if (size := len(stages) * (k + p)) > limits.NESTED_PARAMETERS:
        raise InputError(
            f"The lags or times, the arms and the terms make {size:,} parameters; the limit is "
            f"{limits.NESTED_PARAMETERS:,}.",
            "Use fewer of them.",
        )
    masks = (np.ones((len(stages), width), dtype=bool) for width in (k, p))
    if spec.outcome_at == "every":
        return Stack("lag", stages, *masks)
    return Stack("time" if spec.by_time else "pooled", stages, *masks)


def _with_live_terms(problem: Problem[SnmmSpec], equations: NestedEquations) -> NestedEquations:
    """A stage keeps the terms that its own pairs tell apart: the last lag has only first rows."""
    sample, stack, names = problem.sample, equations.stack, problem.designs["covariates"].columns
    grams = partial(_stage_grams, equations)
    # Columns that some subjects tell apart are told apart by all, which saves a pass.
    live = np.array([independent_columns(gram) for gram in sample.thinned(1).total(grams)])
    if live.all():
        return equations
    live = np.array([independent_columns(gram) for gram in sample.total(grams)])
    covariates, effects = np.split(live, [len(names)], axis=1)
    if not covariates.any(axis=0).all():
        whole = sample.total(partial(design_gram, "covariates"))
        require_independent(whole, names, "the treatment-free model", FEWER_COVARIATES)
    stages, columns = np.array(stage_names(problem, stack)), effect_columns(equations)
    has_effect = effects[:, columns == 0].all(axis=1)
    if not has_effect.all() and (stack.kind != "time" or not has_effect.any()):
        raise _no_effect(problem, stages[~has_effect][0], covariates[~has_effect][0].any())
    if not has_effect.all():
        # Where some arms can be compared, the others' blips are still needed by earlier times.
        if effects[~has_effect][:, columns == 0].any():
            raise _no_effect(problem, stages[~has_effect & effects.any(axis=1)][0], True)
        warn(
            "times-without-effect",
            f"The treatments cannot be compared at {some(stages[~has_effect].tolist())}, which has "
            "no effect of its own. The earlier effects are with the treatment there as it was.",
        )
    modifiers = problem.designs["modifiers"].columns
    dead = np.argwhere(~effects & has_effect[:, None])
    if said := list(dict.fromkeys(f"{modifiers[columns[j]]} at {stages[s]}" for s, j in dead)):
        warn(
            "modifiers-set-aside",
            f"The rows there do not inform {some(said, 8)}, which is left out of that effect.",
        )
    kept = tuple(np.array(stack.stages)[has_effect].tolist())
    return replace(
        equations, stack=Stack(stack.kind, kept, effects[has_effect], covariates[has_effect])
    )


def _no_effect(problem: Problem[SnmmSpec], stage: str, has_pairs: bool) -> EstimationError:
    if not has_pairs:
        return EstimationError(
            f"No choice of treatment is followed, with no gap, by an outcome at {stage}.",
            "Use fewer lags, and check id, time and time.step.",
        )
    what = (
        "The dose has too few values" if problem.spec.is_dose else "The arms cannot all be compared"
    )
    return EstimationError(
        f"{what}, given the covariates, in the rows that inform the effect at {stage}.",
        "Use fewer lags or covariates, a lower degree, or no by_time, or merge rare arms.",
    )


def _stage_grams(equations: NestedEquations, block: Block) -> Floats:
    """(S, p + k, p + k), of [H, G]."""
    rows = NestedRows(equations, block)
    both = side_by_side((1.0, rows.h), (1.0, rows.g))
    return np.array([weighted_gram(both, pairs.weights) for pairs in rows.pairs()])


def _follow_up_differs(sample: Sample, equations: NestedEquations) -> bool:
    """Whether the exposure goes with the treatment's surprise, and goes on after an event.

    Rows that count by their exposure then lose their double robustness. Rows that count equally
    keep it, unless an event ends the follow-up.
    """
    logs, weights, repeats = sample.total(partial(_log_exposures, equations))
    total, squares = sample.total(partial(_exposure_scores, equations, logs / weights))
    return bool(repeats and (total**2 > FOLLOW_UP_Z**2 * squares + SAME).any())


def _log_exposures(equations: NestedEquations, block: Block) -> tuple[Floats, Floats, int]:
    pairs = NestedRows(equations, block).pairs()
    logs = np.array([one.weights @ np.log(one.exposure) for one in pairs])
    return logs, np.array([one.weights.sum() for one in pairs]), int((block.outcome > 1).sum())


def _exposure_scores(
    equations: NestedEquations, means: Floats, block: Block
) -> tuple[Floats, Floats]:
    rows = NestedRows(equations, block)
    centred = [one.weights * (np.log(one.exposure) - means[one.stage]) for one in rows.pairs()]
    scores = subject_sums(
        np.transpose(centred)[:, :, None] * rows.treatment.surprise[:, None], block.starts
    )
    return scores.sum(axis=0), (scores**2).sum(axis=0)


def changing_modifiers(sample: Sample) -> Bools:
    """(m,): the modifiers' columns that change within some subject."""
    return sample.total(_changes) > 0


def _changes(block: Block) -> Ints:
    b = block.matrix("modifiers")
    return (np.abs(b - to_rows(b[block.starts[:-1]], block.starts)) > SAME).sum(axis=0)
