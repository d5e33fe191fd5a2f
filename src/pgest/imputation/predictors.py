"""What predicts a missing value: the outcome, the treatment, the other columns and other visits.

The analysis says that the outcome depends on a covariate, differently by arm, and perhaps at later
visits. An imputation that ignored any of that would pull the estimates toward its absence.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pgest.arrays import Bools, Floats, Ints
from pgest.data.dose import higher_doses
from pgest.data.plan import Plan
from pgest.data.read import Read
from pgest.subjects import positions, running_sums, subject_sums, to_rows
from pgest.terms.evaluate import Evaluator, Labels, is_missing


@dataclass(frozen=True)
class Study:
    """The columns that are never imputed, on N rows, with NaN where they are missing.

    `arms` (N,) number the arms, or a dose's two halves. `amounts` (N, G) are the indicators of all
    but the first arm, or the dose. `design` (N, ·) has the weights, and such numbers as exposures.
    Only the rows of an `is_visit` are imputed, and treatment is chosen where it `is_open`; (N,).
    """

    starts: Ints
    steps: Ints
    outcome: Floats
    arms: Floats
    amounts: Floats
    design: Floats
    is_visit: Bools
    is_open: Bools
    by_stage: bool

    @classmethod
    def of(cls, plan: Plan, read: Read) -> "Study":
        columns, order, name = read.columns, read.order, plan.roles["treatment"]
        if plan.outcome:
            outcome = Evaluator(columns, order.starts, order.steps).values(plan.outcome.expression)
        else:
            outcome = columns[plan.roles["outcome"]]
        given = columns[name]
        arms = np.where(
            is_missing(given), np.nan, given.codes if isinstance(given, Labels) else given
        )
        amounts = 1.0 * (arms[:, None] == np.arange(1, len(read.arms.names)))
        if plan.spec.needs.dose:
            amounts, is_known = np.nan_to_num(arms)[:, None], ~np.isnan(arms)
            arms = np.where(is_known, higher_doses(name, arms, is_known), np.nan)
        keys = [*plan.spec.number_columns(), *["availability"] * bool(plan.spec.availability)]
        design = np.array([columns[plan.roles[key]] for key in keys]).reshape(-1, len(arms)).T
        if isinstance(outcome, Labels):  # which the analysis goes on to refuse
            outcome = 1.0 * outcome.codes
        outcome = np.where(np.isfinite(outcome), outcome, np.nan)
        for key in (key for key in keys if key in ("exposure", "trials")):
            design = np.hstack([design, _rates(outcome, columns.arrays[plan.roles[key]][:])])
        is_open, by_stage = ~np.isnan(arms), plan.spec.needs.in_stages
        is_visit = is_open | ~np.isnan(outcome)  # any other row only marks that a subject left
        if by_stage and plan.spec.availability:
            is_open &= columns.arrays[plan.roles["availability"]][:] == 1
        if by_stage and not plan.spec.censoring:  # nothing after the last decision is of use
            so_far = running_sums(1.0 * is_open, order.starts)
            is_visit &= so_far - is_open < to_rows(so_far[order.starts[1:] - 1], order.starts)
        starts, steps = order.starts, order.steps
        return cls(starts, steps, outcome, arms, amounts, design, is_visit, is_open, by_stage)

    @property
    def is_panel(self) -> bool:
        return len(self.steps) >= len(self.starts)

    @cached_property
    def sizes(self) -> Ints:
        return np.diff(self.starts)

    @cached_property
    def groups(self) -> Ints:
        """(N,): the rows that share a model. One with no treatment joins the first arm."""
        arms = np.nan_to_num(self.arms).astype(int)
        return arms + (arms.max() + 1) * self.steps * self.by_stage

    @cached_property
    def subject_groups(self) -> Ints:
        """(n,): the arm, where nobody changes it. If any do, all subjects share one model."""
        first = self.starts[:-1]
        low, high = np.fmin.reduceat(self.arms, first), np.fmax.reduceat(self.arms, first)
        return np.nan_to_num(low).astype(int) * (not (low < high).any())

    @cached_property
    def has_outcomes_by_visit(self) -> bool:
        first = self.starts[:-1]
        varies = np.fmin.reduceat(self.outcome, first) < np.fmax.reduceat(self.outcome, first)
        return bool(varies.any()) and not self.by_stage

    @cached_property
    def sequences(self) -> Ints | None:
        """(n,): a number for each whole sequence of treatments, where one outcome follows them all.

        What that outcome says of a covariate then depends on every treatment, and on which stages
        were open. Otherwise each visit's outcome is read beside its own treatment, and it is None.
        """
        if not self.is_panel or self.has_outcomes_by_visit or self.subject_groups.any():
            return None
        first = self.starts[:-1]
        states = np.zeros((len(first), self.sizes.max()), dtype=np.int16)
        subjects = to_rows(np.arange(len(first)), self.starts)
        states[subjects, positions(self.starts)] = self.is_open * (np.nan_to_num(self.arms) + 1)
        return np.unique(states, axis=0, return_inverse=True)[1].ravel()

    @cached_property
    def quarters_treated(self) -> Ints:
        """(n,): the share of a subject's visits that are not in the first arm, from 0 to 4."""
        return np.rint(4 * self.means(1.0 * (self.arms[:, None] > 0))[:, 0]).astype(int)

    def neighbours(self, x: Floats) -> Floats:
        """(N, 2c): x (N, c) on the subject's row before and on that after, or 0."""
        before, after = np.roll(x, 1, axis=0), np.roll(x, -1, axis=0)
        before[self.starts[:-1]] = after[self.starts[1:] - 1] = 0
        return np.hstack([before, after])

    def means(self, x: Floats) -> Floats:
        """(N, c) to (n, c)."""
        return subject_sums(x, self.starts) / self.sizes[:, None]

    def other_visits(self, x: Floats) -> Floats:
        """(N, 3c): the `neighbours`, and the mean over the subject's other rows."""
        others = to_rows(subject_sums(x, self.starts), self.starts) - x
        others /= np.maximum(to_rows(self.sizes, self.starts) - 1, 1)[:, None]
        return np.hstack([self.neighbours(x), others])

    def by_treatment(self, x: Floats) -> Floats:
        """(N, G·c): x (N, c) times each amount."""
        return (self.amounts[:, :, None] * x[:, None]).reshape(len(x), -1)

    @cached_property
    def _outcomes(self) -> Floats:
        """(N, 2): the outcome, standardized, and whether it is missing."""
        return np.column_stack([standardized(self.outcome[:, None]), np.isnan(self.outcome)])

    @cached_property
    def _final(self) -> Floats:
        """(n, 4): `_outcomes` on the last row, the mean outcome, and the length of follow-up."""
        last = self._outcomes[self.starts[1:] - 1]
        return np.column_stack([last, self.means(self._outcomes[:, :1]), self.sizes])

    @cached_property
    def own_row(self) -> Floats:
        """(N, ·): the row's outcome and treatment, the subject's last outcome, and the time."""
        y, parts = self._outcomes, [self.design]
        if self.is_panel:
            place, time = positions(self.starts), standardized(1.0 * self.steps[:, None])
            ends = [place == 0, place == to_rows(self.sizes, self.starts) - 1]
            parts += [to_rows(self._final, self.starts), time, time**2, np.transpose(ends)]
        return standardized(np.hstack([y, self.amounts, self.by_treatment(y[:, :1]), *parts]))

    @cached_property
    def visits(self) -> Floats:
        """(N, ·): the outcomes and treatments of the subject's other rows."""
        y = self._outcomes[:, :1]
        return standardized(self.other_visits(np.hstack([y, self.amounts, self.by_treatment(y)])))

    @cached_property
    def subjects(self) -> Floats:
        """(n, ·): the means of a subject's outcomes, treatments and their products."""
        y, design = self._outcomes[:, :1], np.nan_to_num(self.design)
        own = self.means(np.hstack([self.amounts, self.by_treatment(y), design]))
        return standardized(np.hstack([self._final[:, 1:], own]))

    @cached_property
    def courses(self) -> Floats:
        """(n, ·): the more often a subject is treated, the more its outcomes say of a modifier."""
        whole = self.means(np.hstack([y := self._outcomes[:, :1], self.by_treatment(y)]))
        often = (*self.means(self.amounts).T, self.sizes)
        return standardized(np.hstack([whole * own[:, None] for own in often]))

    @cached_property
    def ends(self) -> Floats:
        """(n, ·): a subject's first and last outcome and treatment, and products with the last."""
        y, first, last = self._outcomes[:, :1], self.starts[:-1], self.starts[1:] - 1
        often = (*self.means(self.amounts).T, self.sizes)
        parts = [y[last], y[first], *(y[last] * own[:, None] for own in often)]
        parts += [self.amounts[at] * own for at in (first, last) for own in (1, y[last])]
        return standardized(np.hstack(parts))


def _rates(outcome: Floats, size: Floats) -> Floats:
    """(N, 5): a count speaks of a covariate through its rate, the more so the larger its size."""
    size, count = np.where(size > 0, size, np.nan), np.abs(outcome)
    logs = np.log((count + 0.5) / size), np.log(size)
    return np.column_stack([*logs, logs[0] * logs[1], count / size, np.sqrt(count / size)])


def standardized(x: Floats) -> Floats:
    """(N, c), with 0 for a missing value and for a column that is constant."""
    known = ~np.isnan(x)
    counts = np.maximum(known.sum(axis=0), 1)
    centred = np.where(known, x - np.nansum(x, axis=0) / counts, 0)
    spread = np.sqrt((centred**2).sum(axis=0) / counts)
    return np.asarray(
        centred / np.where(spread > 1e-12 * np.abs(np.nan_to_num(x)).max(axis=0), spread, np.inf)
    )
