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
from pgest.models.snmm.nested.follow_up import exposure_differs
from pgest.models.snmm.nested.stack import Stack
from pgest.models.snmm.setup import FEWER_COVARIATES
from pgest.nuisance.fit_treatments import TreatmentModels
from pgest.nuisance.logistic import design_gram
from pgest.numerics.identify import require_independent
from pgest.numerics.linalg import independent_columns, side_by_side, weighted_gram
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
        equations = equations_of(problem, models, _every_stage(problem, models))
        _judge_gaps(problem, census := take_census(problem.sample, equations))
        _require_events(problem, equations, census)
        if (live := _with_live_terms(problem, equations)) is not equations:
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
        raise EstimationError(
            f"With {problem.sample.arms[arm]} as the treatment, the outcome is always 0"
            f"{_where(problem, stage_names(problem, equations.stack)[stage])}, so a ratio is 0 or "
            "infinite.",
            "Report the counts, or ask for fewer effects.",
        )


def _where(problem: Problem[SnmmSpec], stage: str) -> str:
    return f" at {stage}" if problem.spec.lags or problem.spec.by_time else ""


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
    grams = partial(_stage_grams, equations, equations.log)
    # Columns that some subjects tell apart are told apart by all, which saves a pass.
    live = np.array([independent_columns(gram) for gram in sample.thinned(1).total(grams)])
    if live.all():
        return equations
    live = np.array([independent_columns(gram) for gram in sample.total(grams)])
    covariates, effects = np.split(live, [len(names)], axis=1)
    if not covariates.any(axis=0).all():
        whole = sample.total(partial(design_gram, "covariates"))
        require_independent(whole, names, "the treatment-free model", FEWER_COVARIATES)
    if equations.log:
        _warn_of_eventless(problem, equations, covariates)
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
    if said := list(
        dict.fromkeys(f"{modifiers[columns[j]]}{_where(problem, stages[s])}" for s, j in dead)
    ):
        warn(
            "modifiers-set-aside",
            f"The data do not inform {some(said, 8)}, which is left out of that effect.",
        )
    kept = tuple(np.array(stack.stages)[has_effect].tolist())
    return replace(
        equations, stack=Stack(stack.kind, kept, effects[has_effect], covariates[has_effect])
    )


def _no_effect(problem: Problem[SnmmSpec], stage: str, has_pairs: bool) -> EstimationError:
    where = _where(problem, stage)
    if not has_pairs:
        return EstimationError(
            f"No choice of treatment is followed, with no gap, by an outcome{where}.",
            "Check id, time, time.step and any rows that were dropped, or ask for fewer effects.",
        )
    what = (
        "The dose has too few values" if problem.spec.is_dose else "The arms cannot all be compared"
    )
    return EstimationError(
        f"{what}, given the covariates, in the rows that inform the effect{where}.",
        "Use fewer covariates, ask for fewer effects, or merge rare arms.",
    )


def _warn_of_eventless(problem: Problem[SnmmSpec], equations: NestedEquations, live: Bools) -> None:
    """Of the covariates that only the rows with no event tell apart, whose δ would be −∞."""
    grams = problem.sample.total(partial(_stage_grams, equations, False))
    lost = np.array([independent_columns(gram)[: live.shape[1]] for gram in grams]) & ~live
    if names := np.array(problem.designs["covariates"].columns)[lost.any(axis=0)].tolist():
        warn(
            "outcome-separation",
            f"Too few events inform {some(names)}, which the outcome's model therefore lacks. Only "
            "the model of treatment adjusts for that.",
        )


def _stage_grams(equations: NestedEquations, with_event: bool, block: Block) -> Floats:
    """(S, p + k, p + k), of [H, G]. Under the log link, only the pairs with an event identify θ."""
    rows = NestedRows(equations, block)
    both = side_by_side((1.0, rows.h), (1.0, rows.g))
    return np.array(
        [
            weighted_gram(both, one.weights * (one.y > 0 if with_event else 1))
            for one in rows.pairs()
        ]
    )


def changing_modifiers(sample: Sample) -> Bools:
    """(m,): the modifiers' columns that change within some subject."""
    return sample.total(_changes) > 0


def _changes(block: Block) -> Ints:
    b = block.matrix("modifiers")
    return (np.abs(b - to_rows(b[block.starts[:-1]], block.starts)) > SAME).sum(axis=0)
