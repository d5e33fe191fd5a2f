"""A task learned five times, each without one fold of the subjects, for whom it then predicts."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pgest.arrays import Floats, Ints
from pgest.data import Block
from pgest.learning.curves import Curves, Screen
from pgest.learning.estimators import Estimator
from pgest.learning.examples import Examples, Task
from pgest.learning.smooth import RidgeFit, Smooth, add_curves
from pgest.learning.trees import boost, load_lightgbm, tree_sum
from pgest.runtime.local import map_here
from pgest.runtime.progress import track

FOLDS = 5
TAIL, FAR = 0.01, 2.5  # a share of the rows, and standard deviations
STOPPING = 5  # one in so many training subjects judges when the trees are to stop


class Predicted(NamedTuple):
    """On the link's scale. `baseline` (N,) is without treatment, and `effects` are (N, H − 1).

    `column` (N,) is what joins the linear model. It leaves out the learner's own linear part, which
    differs by fold: a regression would use those differences to fit each fold's noise.
    """

    baseline: Floats
    effects: Floats
    column: Floats

    def own(self, arms: Floats) -> Floats:
        """(N,): under the arms (N, H − 1) that were received."""
        return self.baseline + (self.effects * arms).sum(axis=1)


@dataclass(frozen=True)
class FoldModel:
    """`linear` is the fit before any curve. An `estimator` stands in for the curves and `trees`."""

    linear: Smooth
    smooth: Smooth
    trees: Any = None
    estimator: Estimator | None = None

    def predict(self, curves: Curves, x: Floats, b: Floats) -> Predicted:
        effects = b @ self.smooth.psi.T
        if self.estimator:
            baseline = self.estimator.predict(x)
            return Predicted(baseline, effects, baseline)
        line, bent = x @ self.smooth.delta, self.smooth.bent(curves, x)
        column = bent + tree_sum(self.trees, _for_trees(x, line + bent))
        return Predicted(line + column, effects, column)


@dataclass(frozen=True)
class CrossFit:
    """A continuous outcome is learned as (y − `origin`)/`unit`, unless by a user's estimator.

    For a probability or a rate, the predictors are held within `bounds` (2, p). A line that ran on
    through a long tail would give a few rows odds that are astronomical, and wrong.
    """

    task: Task
    curves: Curves
    models: list[FoldModel]
    origin: float = 0.0
    unit: float = 1.0
    bounds: Floats | None = None

    @classmethod
    def of(cls, task: Task, examples: Examples, folds: Ints, learner: Any, seed: int) -> "CrossFit":
        """`folds` (N,) are the rows'. `learner` is "linear", "flexible" or an estimator."""
        origin, unit, is_own = 0.0, 1.0, isinstance(learner, str)
        if task.family == "gaussian" and is_own:
            examples, origin, unit = examples.standardized()
        if is_own and learner == "flexible":
            load_lightgbm()  # once, and not by several threads
        bounds = None
        if task.family != "gaussian" and is_own and learner == "flexible":
            bounds = _bounds(examples.x)
            examples = replace(examples, x=np.clip(examples.x, *bounds))
        screen = Screen(Curves(examples.x), examples.x)
        learn = partial(_learn, task, examples, screen, folds, learner, seed)
        # A user's estimator may have threads of its own, and need not be safe beside a copy.
        models = (map_here if is_own else map)(learn, range(FOLDS))
        done = list(track(models, FOLDS, f"Learning the {task.label}"))
        return cls(task, screen.curves, done, origin, unit, bounds)

    def predict(self, x: Floats, b: Floats, folds: Ints) -> Predicted:
        """Each row by the model that did not see its fold."""
        baseline, column = np.empty((2, len(x)))
        effects = np.empty((len(x), len(self.models[0].smooth.psi)))
        beyond = np.zeros(len(x))
        if self.bounds is not None:
            inside = np.clip(x, *self.bounds)
            # The column must undo the linear model's own terms out there.
            beyond = (inside - x) @ np.mean([model.smooth.delta for model in self.models], axis=0)
            x = inside
        for fold, model in enumerate(self.models):
            if (own := folds == fold).any():
                baseline[own], effects[own], column[own] = model.predict(
                    self.curves, x[own], b[own]
                )
        return Predicted(
            self.origin + self.unit * baseline, self.unit * effects, self.unit * column + beyond
        )

    def on(self, folds: Ints, block: Block) -> Predicted:
        """`folds` (n,) are those of all the sample's subjects."""
        own = np.repeat(folds[block.panel.subjects], block.sizes)
        return self.predict(self.task.predictors(block), self.task.modifiers(block), own)

    def linear(self) -> "CrossFit":
        """The same folds' linear models."""
        return replace(self, models=[FoldModel(one.linear, one.linear) for one in self.models])


def _learn(
    task: Task, examples: Examples, screen: Screen, folds: Ints, learner: Any, seed: int, fold: int
) -> FoldModel:
    train = folds != fold
    fit = RidgeFit(examples, examples.weights * train)
    linear = fit.model()
    if isinstance(learner, str) and learner == "linear":
        return FoldModel(linear, linear)
    add_curves(fit, screen)
    smooth = fit.model()
    effects = ((examples.b @ smooth.psi.T) * examples.arms).sum(axis=1)
    if not isinstance(learner, str):
        estimator = Estimator.fit(task.target, learner, examples, effects, train, seed)
        return FoldModel(linear, smooth, estimator=estimator)
    order = np.random.default_rng([seed, FOLDS, fold]).permutation(examples.subjects[-1] + 1)
    stops = order[examples.subjects] % STOPPING == 0
    x = _for_trees(examples.x, fit.eta - effects)
    return FoldModel(
        linear, smooth, boost(examples, x, fit.eta, train & ~stops, train & stops, seed)
    )


def _bounds(x: Floats) -> Floats:
    """(2, p): the tails' quantiles, but at least FAR out. An indicator has no bounds."""
    quantiles = np.quantile(x, [TAIL, 1 - TAIL], axis=0)
    has_tail = ((x > x.min(axis=0)) & (x < x.max(axis=0))).any(axis=0)
    bounds = np.stack([np.minimum(quantiles[0], -FAR), np.maximum(quantiles[1], FAR)])
    return np.where(has_tail, bounds, [[-np.inf], [np.inf]])


def _for_trees(x: Floats, baseline: Floats) -> Floats:
    """The smooth prediction replaces the intercept, since what is left often varies with it."""
    return np.column_stack([baseline, x[:, 1:]])
