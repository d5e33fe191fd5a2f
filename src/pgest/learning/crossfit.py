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
    """A continuous outcome is learned as (y − `origin`)/`unit`, unless by a user's estimator."""

    task: Task
    curves: Curves
    models: list[FoldModel]
    origin: float = 0.0
    unit: float = 1.0

    @classmethod
    def of(cls, task: Task, examples: Examples, folds: Ints, learner: Any, seed: int) -> "CrossFit":
        """`folds` (N,) are the rows'. `learner` is "linear", "flexible" or an estimator."""
        origin, unit, is_own = 0.0, 1.0, isinstance(learner, str)
        if task.family == "gaussian" and is_own:
            origin, unit = float(examples.y.mean()), float(examples.y.std()) or 1.0
            examples = replace(examples, y=(examples.y - origin) / unit)
        if is_own and learner == "flexible":
            load_lightgbm()  # once, and not by several threads
        screen = Screen(Curves(examples.x), examples.x)
        learn = partial(_learn, task, examples, screen, folds, learner, seed)
        # A user's estimator may have threads of its own, and need not be safe beside a copy.
        models = (map_here if is_own else map)(learn, range(FOLDS))
        done = list(track(models, FOLDS, f"Learning the {task.label}"))
        return cls(task, screen.curves, done, origin, unit)

    def predict(self, x: Floats, b: Floats, folds: Ints) -> Predicted:
        """Each row by the model that did not see its fold."""
        baseline, column = np.empty((2, len(x)))
        effects = np.empty((len(x), len(self.models[0].smooth.psi)))
        for fold, model in enumerate(self.models):
            if (own := folds == fold).any():
                baseline[own], effects[own], column[own] = model.predict(
                    self.curves, x[own], b[own]
                )
        return Predicted(
            self.origin + self.unit * baseline, self.unit * effects, self.unit * column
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


def _for_trees(x: Floats, baseline: Floats) -> Floats:
    """The smooth prediction replaces the intercept, since what is left often varies with it."""
    return np.column_stack([baseline, x[:, 1:]])
