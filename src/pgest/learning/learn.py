"""Learn a task on a problem, judge the result, and make it a column of the linear model."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pgest.arrays import Bools, Floats, Ints, Json
from pgest.caveats import warn
from pgest.data import Block, Problem, Sample
from pgest.data.parts import among, at_most, gathered, with_variable
from pgest.errors import InputError
from pgest.learning.crossfit import FOLDS, CrossFit
from pgest.learning.examples import Examples, Task
from pgest.learning.smooth import RidgeFit
from pgest.numerics.glm import FAMILIES, expit
from pgest.runtime.workers import local_jobs, use_workers
from pgest.terms.bases import Linear
from pgest.terms.design import CodedFactor, CodedTerm, Design

MOST_ROWS, LEAST_ROWS, MOST_VALUES = 30_000, 5_000, 2_000_000
LEAST_SUBJECTS, LEAST_EVENTS = 2 * FOLDS, 2 * FOLDS
HISTORY_COLUMNS = 20
EVIDENCE = 2.0  # the z with which a learned column must improve the linear model
GROUPS = 5  # in which a probability's calibration is shown
# Measured, with room to spare: the libraries, and the copies of a row that are held.
LIBRARY_BYTES, SHARED_COPIES, COPIES_PER_JOB, CURVE_COLUMNS = 130_000_000, 8, 4, 250


@dataclass(frozen=True)
class Learned:
    """A task's cross-fit, with the folds (n,) of all of the `sample`'s subjects."""

    sample: Sample
    fit: CrossFit
    folds: Ints
    examples: Examples

    def values(self) -> Floats:
        """The learned column on all rows, (N,), a block at a time."""
        return gathered(self.sample, partial(_column, self.fit, self.folds))[0]

    def report(self, learner: str) -> Json:
        """How it predicts subjects that it has not seen, beside the linear model."""
        examples, task = self.examples, self.fit.task
        at = (examples.x, examples.b, self.rows_folds)
        found, plain = self.fit.predict(*at), self.fit.linear().predict(*at)
        learned, linear = (one.own(examples.arms) for one in (found, plain))
        evidence = RidgeFit(examples, examples.weights).evidence(found.column[:, None])[0]
        report = {
            "model": task.label,
            "learner": learner,
            "rows": len(examples.y),
            "gain": 1 - _deviance(examples, learned) / (_deviance(examples, linear) or 1),
            "used": bool(evidence > EVIDENCE),
        }
        if task.target != "outcome" and task.family == "binomial":
            report["calibration"] = _calibration(examples, learned if report["used"] else linear)
        return report

    @property
    def rows_folds(self) -> Ints:
        return self.folds[self.examples.subjects]


def learning_subjects(problem: Problem) -> Bools:
    """(n,): everyone, or random subjects with about 30,000 rows; fewer if the terms are many."""
    width = max(len(design.columns) for design in problem.as_read.values())
    rows = min(max(MOST_VALUES // width, LEAST_ROWS), MOST_ROWS)
    return at_most(problem.sample, rows, problem.spec.seed)


def learner_of(problem: Problem, model: str) -> Any:
    """The spec's word for it, or the user's estimator."""
    kind = getattr(problem.spec.used_learners, model)
    if kind != "custom":
        return kind
    if model not in problem.estimators:
        raise InputError(
            f"The learner of the {model} is a scikit-learn estimator, which no file holds.",
            f"Give it in Python, as learners={{'{model}': ...}} in pgest.fit or pgest.load, or "
            f"fit with learners.{model}: flexible.",
        )
    return problem.estimators[model]


def learn(problem: Problem, task: Task, learner: Any) -> Learned | None:
    """None, with a warning, if the data are too few to learn from."""
    sample, seed, keep = problem.sample, problem.spec.seed, learning_subjects(problem)
    part, folds = among(sample, keep), sample.folds(FOLDS, seed)
    jobs = _jobs_within_memory(part, isinstance(learner, str) and learner == "linear")
    examples = Examples.of(task, part)
    examples = replace(examples, subjects=np.flatnonzero(keep)[examples.subjects])
    own = folds[examples.subjects]
    events = min(np.count_nonzero(examples.y), np.count_nonzero(examples.y != 1))
    if len(examples.starts) <= LEAST_SUBJECTS or events < LEAST_EVENTS or not np.ptp(own):
        warn(
            "too-few-to-learn",
            f"There are too few subjects or events to learn the {task.label}, so its model is "
            "linear.",
        )
        return None
    with use_workers(jobs):
        return Learned(sample, CrossFit.of(task, examples, own, learner, seed), folds, examples)


def with_column(problem: Problem, task: Task, values: Floats) -> Problem:
    """With the `values` (N,) as the last term of the task's design."""
    term = CodedTerm((CodedFactor(task.column, task.column, Linear()),))
    center, scale = np.array([[0, values.mean()], [1, values.std()]])
    design = problem.designs[task.design].joined(Design((term,), center, scale, np.zeros(2, bool)))
    sample = with_variable(problem.sample, task.column, values)
    return replace(problem, sample=sample).with_designs({task.design: design})


def _column(fit: CrossFit, folds: Ints, block: Block) -> tuple[Floats]:
    return (fit.on(folds, block).column,)


def learning_bytes(part: Sample, is_linear: bool, more: int = 0) -> tuple[int, int]:
    """What any task on these subjects holds, and what each job adds, with `more` modifiers."""
    designs = part.designs
    width = max(len(design.columns) for design in designs.values()) + HISTORY_COLUMNS + more
    order = width + (len(part.arms) - 1) * (len(designs["modifiers"].columns) + more)
    order += 0 if is_linear else CURVE_COLUMNS
    shared = part.budget.held + 8 * SHARED_COPIES * part.n_rows * width
    shared += 0 if is_linear else LIBRARY_BYTES
    return shared, 8 * COPIES_PER_JOB * order * (part.n_rows + order)


def _jobs_within_memory(part: Sample, is_linear: bool) -> int | None:
    """None if there is room for all. It is an error if there is none for one."""
    budget = part.budget
    if not budget.binds or budget.limit is None:
        return None
    shared, job = learning_bytes(part, is_linear)
    budget.require(shared + job, f"A cross-fitted model holds {part.n_rows:,} rows", "")
    jobs = (budget.limit - shared) // job
    return jobs if jobs < local_jobs() else None


def _deviance(examples: Examples, eta: Floats) -> float:
    family, y = FAMILIES[examples.family], examples.y
    with np.errstate(over="ignore"):
        return float(examples.weights @ (family.saturated(y) - family.loglik(y, eta)))


def _calibration(examples: Examples, eta: Floats) -> Json:
    """The predicted and the observed share in each fifth of the rows, by prediction."""
    group = np.argsort(np.argsort(eta, kind="stable")) * GROUPS // len(eta)
    weights, totals = examples.weights, np.bincount(group, examples.weights)
    shares = {"predicted": expit(eta), "observed": examples.y}
    return {key: (np.bincount(group, weights * y) / totals).tolist() for key, y in shares.items()}
