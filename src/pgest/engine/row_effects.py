"""The effects in new rows, as combinations of ψ, and the treatment that each should have."""

from dataclasses import dataclass

import numpy as np

from pgest.arrays import Floats, Ints
from pgest.engine.record import FitRecord
from pgest.engine.targets import Comparison


def best_doses(slope: Floats, bend: Floats, low: float, high: float) -> Floats:
    """(N,): the d from `low` to `high` that maximizes slope·d + bend·d², for those two (N,)."""
    peak = np.divide(slope, -2 * bend, out=np.full(len(slope), low), where=bend < 0)
    tried = np.clip(np.stack(np.broadcast_arrays(low, high, peak)), low, high)
    return tried[(tried * slope + tried**2 * bend).argmax(axis=0), np.arange(len(slope))]


@dataclass(frozen=True)
class RowEffects:
    """For N rows of the modifiers' design. `steps` (N,) are needed if each time has its effect."""

    fit: FitRecord
    rows: Floats
    steps: Ints

    def choice(self) -> tuple[Floats, Floats]:
        """(N, C): each comparison's benefit under the fitted model; and each row's best dose (N,).

        Under lags, a treatment is judged by its effects at all of them together.
        """
        fit, sign = self.fit, 1 if self.fit.spec.goal == "maximize" else -1
        parts = [self._parts(j, all_lags=True) for j in range(len(fit.comparisons))]
        benefits = sign * np.column_stack([linear @ fit.effects for linear, _ in parts])
        if not (dose := fit.data.treatment.dose):
            return benefits, np.zeros(len(benefits))
        bend = sign * parts[0][1] @ fit.effects
        return benefits, best_doses(benefits[:, 0], bend, dose["low"], dose["high"])

    def leading(self, arm: int, doses: Floats) -> Floats:
        """(N, k): the effect at lag 0, or at the row's own time."""
        return self._at_dose(*self._parts(arm, all_lags=False), doses)

    def total(self, arm: int, doses: Floats) -> Floats:
        """(N, k): the sum over the lags."""
        return self._at_dose(*self._parts(arm, all_lags=True), doses)

    def of(self, comparison: Comparison, doses: Floats) -> Floats:
        return self._at_dose(*self._own(comparison), doses)

    def _own(self, comparison: Comparison) -> tuple[Floats, Floats]:
        k = len(self.fit.effects)
        square = np.broadcast_to(comparison.square_weights(k), (len(self.rows), k))
        return comparison.weights(self.rows, k), square

    def _parts(self, arm: int, all_lags: bool) -> tuple[Floats, Floats]:
        """The weights (N, k) of the linear term, and of a dose's square."""
        stages = self.fit.stages
        if not stages or (stages[0].step is None and not all_lags):
            return self._own(self.fit.comparisons[arm])
        linear, square = np.zeros((2, len(self.rows), len(self.fit.effects)))
        for stage in stages:
            on = 1.0 if stage.step is None else (self.steps == stage.step)[:, None]
            own = self._own(stage.comparisons[arm])
            linear, square = linear + on * own[0], square + on * own[1]
        return linear, square

    def _at_dose(self, linear: Floats, square: Floats, doses: Floats) -> Floats:
        """A curve has no one slope, so its effect is that of the `doses` against the reference."""
        if not (dose := self.fit.data.treatment.dose) or self.fit.comparisons[0].square is None:
            return linear
        given, reference = doses[:, None], dose["reference"]
        return (given - reference) * linear + (given**2 - reference**2) * square
