"""Which rows are analysed, by every model alike, and why each of the others is not."""

from collections import Counter

import numpy as np

from pgest.arrays import Bools, Floats
from pgest.caveats import warn
from pgest.data import dropout, events
from pgest.data.carry import carrying_advice
from pgest.data.column import read_columns
from pgest.data.files import Source
from pgest.data.files.source import MISSING, NEVER_WORDS
from pgest.data.plan import Plan
from pgest.data.read import DROP_REMEDY, EMPTY_VISIT, Read, require_present
from pgest.errors import InputError, some
from pgest.subjects import (
    count_subjects,
    positions,
    previous,
    running_sums,
    to_rows,
    treated_before,
)
from pgest.terms.evaluate import Evaluator, Labels, Values, is_missing
from pgest.terms.factors import Factor
from pgest.terms.syntax import show, term_error

UNAVAILABLE = "treatment was not available"
NO_DECISION = "after the last decision"
HARMLESS = (UNAVAILABLE, NO_DECISION)  # reasons to drop a row that need no warning
NEARLY_ALL = 0.9
TREATED_EARLIER = "treated before the subject's first usable row"


class Mask:
    """`keep` (N,) marks the analysed rows. A row is counted under the first reason that applies.

    `unrecorded` (N,) marks the `censored` rows that lack a treatment or a covariate.
    """

    def __init__(
        self, plan: Plan, read: Read, source: Source, evaluator: Evaluator, measured: Bools | None
    ) -> None:
        """`measured` (N,) are the rows whose outcome counts, unless all do."""
        self._measured = np.ones(len(read.order.rows), dtype=bool) if measured is None else measured
        self.keep = np.ones(len(read.order.rows), dtype=bool)
        self.dropped = Counter(read.dropped)
        self.censored = ~self.keep
        self.unrecorded = ~self.keep
        self._excused = ~self.keep
        self._plan, self._read, self._source, self._evaluator = plan, read, source, evaluator
        self._lost_censored = 0
        self._advice: list[str] = []

    def check_roles(self) -> None:
        spec, starts = self._plan.spec, self._read.order.starts
        if spec.needs.ends_at_event:
            self._drop(events.idle_rows(self._plan, self._read, self._source), events.AFTER_EVENT)
        if spec.censoring:
            missing = is_missing(self._role("outcome"))
            self._drop(
                running_sums(1.0 * missing, starts) > missing, "after the subject's censoring"
            )
            if spec.needs.outcome_first:
                self._drop(missing & (positions(starts) == 0), "no outcome at the first visit")
            self.censored = missing & self.keep
            if not (self.keep & ~missing).any():
                raise InputError(
                    f"Every subject's first outcome, '{self._plan.roles['outcome']}', is missing, "
                    "so all count as censored from the start.",
                    "Remove censoring, or the rows at which no outcome was to be measured.",
                )
            self._excused = self.censored & dropout.may_be_empty(self._plan)
        if spec.needs.in_stages or (
            spec.needs.later_outcomes and spec.needs.outcome_rows == "last"
        ):
            self._excuse_closing_rows()
        available = self._check_availability() if spec.availability else self.keep.copy()
        self._drop_unreached()
        for key in ("treatment", "outcome", *spec.number_columns()):
            if not (key == "outcome" and spec.censoring):
                needed = available | (key in ("outcome", "weights"))
                if key == "treatment" and spec.needs.whole_histories:
                    needed = self.keep
                if key == "exposure" and spec.needs.later_outcomes:
                    needed = self._measured
                if spec.needs.outcome_first and key != "weights":
                    needed = ~self.censored
                missing = is_missing(self._role(key)) & needed
                if key == "treatment" or key.startswith("propensity"):
                    missing = self._excuse(missing)
                    if key != "treatment":
                        missing &= ~self._needs_no_chance(key)
                elif key == "exposure":
                    missing &= ~self._excused
                self._missing(self._plan.roles[key], missing)
        if spec.weights:
            self._check_weights()
        for key in (key for key in spec.number_columns() if key.startswith("propensity")):
            p = self._numbers(key)
            remedy = "A known probability of treatment lies strictly between 0 and 1."
            faulty = available & ((p <= 0) | (p >= 1)) & ~self._needs_no_chance(key)
            if not spec.needs.many_arms:
                faulty &= p != self._numbers("treatment")
                remedy += " Where there was no choice, it may equal the treatment."
            self._require(key, faulty, remedy)
        self._check_outcome()
        if spec.needs.outcome_first:
            self._drop(self.censored & ~np.roll(self.keep, 1), "censored after a dropped row")

    def complete(self, factor: Factor, values: Values) -> Values:
        """The values, with stand-ins on the rows that need none."""
        needed = any(own.variable == factor.variable for own in self._plan.censoring_factors)
        if self._plan.spec.needs.outcome_first:
            if not needed and (empty := is_missing(values) & self._after_start()).any():
                values = dropout.with_stand_ins(values, empty)
            # Censoring is modelled from the row before, so nothing on such a row is used.
            unused = self.censored
            return values[np.arange(len(unused)) - unused] if unused.any() else values
        if needed or not self._excused.any():
            return values
        empty = is_missing(values) & self._excused & self.keep
        self._excuse(empty)
        return dropout.with_stand_ins(values, empty) if empty.any() else values

    def check_variable(self, factor: Factor, values: Values) -> None:
        if not isinstance(values, Labels) and np.isfinite(values.sum()):
            return
        missing = is_missing(values) & self.keep
        if missing.any():
            node, row = self._evaluator.trace(factor.expression, int(missing.argmax()))
            self._missing(node.text if node.kind == "column" else show(node), missing, row)
        if not isinstance(values, Labels):
            self._require_defined(factor, values)

    def _require_defined(self, factor: Factor, values: Floats) -> None:
        if (undefined := np.isinf(values) & self.keep).any():
            node, row = self._evaluator.trace(factor.expression, int(undefined.argmax()))
            raise term_error(
                factor.name,
                f"is undefined in {self._where(row)}, because {show(node)} is not a finite number; "
                f"rows affected: {undefined.sum():,}",
                "Correct the value, or choose a transform that is defined there, such as log1p().",
            )

    def finish(self) -> None:
        starts = self._read.order.starts
        if self._plan.spec.needs.whole_histories:
            begun = running_sums(1.0 * self.keep, starts) > 0
            broken = running_sums(1.0 * (begun & ~self.keep), starts) > 0
            self._drop(broken, "after a gap in the subject's history")
            self._drop_treated_earlier(~begun)
        if self._plan.spec.censoring and not self._plan.first_release:
            self._doubt_filled_treatments()
        self.dropped = +self.dropped
        reasons = [f"{n:,} ({why})" for why, n in self.dropped.items() if why not in HARMLESS]
        if not self.keep.any():
            raise InputError(
                f"No row is left to analyse. Dropped: {some(reasons) or UNAVAILABLE}.",
                "Remove the terms that have no values, or give lag() a fill.",
            )
        if reasons:
            total = self._read.rows_read
            lost = self._read.n_subjects - count_subjects(self.keep, starts)
            said = f"Of {total:,} rows, these were dropped: {some(reasons, 10)}."
            if lost and self._plan.spec.id:
                said += f" That leaves out {lost:,} of {self._read.n_subjects:,} subjects."
            if EMPTY_VISIT in self.dropped and not self._plan.spec.censoring:
                said += " If subjects dropped out, censoring can weight for that."
            warn("rows-dropped", said)
            if self._advice:
                warn("given-once", self._advice[0])
        if self._lost_censored:
            warn(
                "censored-rows-dropped",
                f"{self._lost_censored:,} censored rows were dropped for missing values, so the "
                f"weights do not make up for them. {dropout.REMEDY}",
            )
        for factor in self._plan.lags:
            if filled := int((self._evaluator.filled_gaps(factor.expression) & self.keep).sum()):
                warn(
                    "lag-filled",
                    f"{factor.name} took its fill in {filled:,} rows that follow a skipped time. "
                    "To look back to the last visit instead, set time.step: visit.",
                )

    def _excuse_closing_rows(self) -> None:
        """In a common layout the last row is the follow-up, which has the outcome and no more."""
        last = self._read.order.starts[1:] - 1
        closing = last[is_missing(self._role("treatment"))[last]]
        if len(closing) >= NEARLY_ALL * len(last):
            self._excused = self._excused.copy()
            self._excused[closing] = True
            self._read.readings.append(
                "The last rows have no treatment, and give only the outcome."
            )

    def _drop_unreached(self) -> None:
        for factor in self._plan.lags:
            unreached = self._evaluator.unreached(factor.expression)
            self._drop(unreached, f"no earlier visit for {factor.name}")

    def _needs_no_chance(self, key: str) -> Bools:
        """The rows on which the known probability under this key is not used."""
        return self._after_start()

    def _after_start(self) -> Bools:
        """Where only the first treatment counts, the later rows give only their outcomes."""
        if not self._plan.spec.needs.first_treatment_only or self._plan.first_release:
            return np.zeros(len(self.keep), dtype=bool)
        return treated_before(np.nan_to_num(self._numbers("treatment")), self._read.order.starts)

    def _excuse(self, missing: Bools) -> Bools:
        """Note which of the `missing` rows may be so, and return the others."""
        self.unrecorded |= missing & self._excused
        return missing & ~self._excused

    def _drop_treated_earlier(self, before: Bools) -> None:
        """No model weights a treatment on the rows `before` a subject's first usable one."""
        starts = self._read.order.starts
        doses = running_sums(1.0 * (before & (self._numbers("treatment") > 0)), starts)
        if not self._plan.spec.needs.first_treatment_only:
            shared_by_all = len(np.unique(doses[self.keep])) == 1
            if self._plan.first_release or shared_by_all:
                return
        lost = count_subjects(self.keep & (doses > 0), starts)
        self._drop(doses > 0, TREATED_EARLIER)
        if lost:
            warn(
                "treated-before-entry",
                f"{lost:,} subjects were treated before their first usable row, and were left out, "
                "so the effect is among those who were untreated until then. To keep first rows, "
                "give lag() a fill, as in lag(x, fill=0).",
            )

    def _doubt_filled_treatments(self) -> None:
        if self._plan.spec.needs.outcome_first:
            return
        given = self.censored & self.keep & ~self.unrecorded
        treatment = np.nan_to_num(self._numbers("treatment"))
        seen = self.keep & ~self.censored
        if not (how := dropout.filled_in(treatment, given, seen, self._read.order.starts)):
            return
        said = f"All {given.sum():,} dropouts' rows are {how}, which chance does not explain."
        if self._excused.any():
            self.unrecorded |= given
            warn(
                "filled-treatments",
                f"{said} They were taken to be filled in, and to hold no decision.",
            )
        else:
            warn(
                "filled-treatments",
                f"{said} If they were filled in, the estimate is biased: leave them empty, and use "
                f"lag({self._plan.roles['treatment']}, fill=0) in censoring.covariates.",
            )

    def _check_availability(self) -> Bools:
        values = self._numbers("availability")
        self._missing(self._plan.roles["availability"], self._excuse(np.isnan(values)))
        miscoded = ~np.isin(values, (0, 1)) & ~np.isnan(values)
        self._require("availability", miscoded, "Code availability as 0 or 1.")
        self._require_untreated(values == 0)
        if not self._plan.spec.keeps_unavailable:
            self._drop(values == 0, UNAVAILABLE)
        return np.asarray(values == 1)

    def _require_untreated(self, unavailable: Bools) -> None:
        remedy = "Treatment was given there, so it was available. Check the coding of both columns."
        given, needs = self._numbers("treatment"), self._plan.spec.needs
        if needs.whole_histories:
            remedy = "With no decision, the treatment stays as it was, and is none on a first row."
            given = np.abs(given - previous(given, self._read.order.starts))
        elif needs.dose:
            given = np.abs(given - float(needs.reference or 0))
        self._require("availability", unavailable & (given > 0), remedy)

    def _check_weights(self) -> None:
        weights, starts = self._numbers("weights"), self._read.order.starts
        self._require("weights", weights < 0, "A sampling weight cannot be negative.")
        largest = np.maximum.reduceat(np.where(self.keep, weights, 0), starts[:-1])
        remedy = "A sampling weight belongs to a subject, so it must be the same in all its rows."
        self._require("weights", ~np.isclose(weights, to_rows(largest, starts), 1e-9, 0), remedy)
        self._drop(weights == 0, "a sampling weight of 0")

    def _check_outcome(self) -> None:
        spec, y = self._plan.spec, self._numbers("outcome")
        if self._plan.outcome:
            self._require_defined(self._plan.outcome, y)
        self._require("outcome", np.abs(y) > 1e100, "Give the outcome in larger units.")
        if spec.family == "gaussian":
            if spec.ratio:
                self._require("outcome", y < 0, "A ratio needs an outcome of 0 or more.")
                self._require_positive_sizes()
            return
        most: Floats | float = np.inf
        meaning = "a count: a whole number, 0 or more"
        if spec.row_family == "binomial":
            most = self._numbers("trials") if "trials" in self._plan.roles else spec.needs.trials
            meaning = "0 or 1" if np.all(most == 1) else "a whole number from 0 to the trials"
        remedy = f"With family: {spec.family}, the outcome must be {meaning}."
        self._require("outcome", (y < 0) | (y % 1 > 0) | (y > most), remedy)
        self._require_positive_sizes()

    def _require_positive_sizes(self) -> None:
        for key in (key for key in ("exposure", "trials") if key in self._plan.roles):
            self._require(key, self._numbers(key) <= 0, f"The {key} must be above 0.")

    def _role(self, key: str) -> Values:
        return self._read.columns[self._plan.roles[key]]

    def _numbers(self, key: str) -> Floats:
        values = self._role(key)
        return values.codes.astype(float) if isinstance(values, Labels) else values

    def _where(self, row: int) -> str:
        return self._source.where(int(self._read.order.rows[row]))

    def _drop(self, rows: Bools, reason: str) -> None:
        self.dropped[reason] += int((rows & self.keep).sum())
        self.keep &= ~rows

    def _missing(self, name: str, rows: Bools, cause: int | None = None) -> None:
        """`cause` is the row of the first missing cell, where a lag has moved it."""
        if not (rows := rows & self.keep).any():
            return
        advice = self._carrying_advice(name)
        if self._plan.spec.missing == "error":
            row = int(rows.argmax()) if cause is None else cause
            remedy = advice or (dropout.REMEDY if self.censored[rows.argmax()] else DROP_REMEDY)
            if name == self._plan.roles["outcome"] and not self._plan.spec.censoring:
                remedy += " To weight for dropout, add censoring."
            require_present(name, rows, lambda _: self._where(row), remedy + self._mark(name, row))
        if advice:
            self._advice.append(f"missing: drop leaves about one row for each subject. {advice}")
        self._lost_censored += int((rows & self.censored).sum())
        is_lagged = cause is not None and cause != rows.argmax()
        self._drop(rows, f"missing {name} at an earlier visit" if is_lagged else f"missing {name}")

    def _carrying_advice(self, name: str) -> str:
        columns, outcome = self._read.columns, self._plan.roles["outcome"]
        names = [column for column in columns if column != outcome]
        carried = self._plan.spec.carry_forward
        once, advice = carrying_advice(columns, names, self._read.order.starts, carried)
        return advice if name in once else ""

    def _mark(self, name: str, row: int) -> str:
        """What to say if the missing cell holds a word, which may be a real value."""
        if name not in self._source.columns:
            return ""
        column = next(read_columns(self._source, [name], [name]))
        cell = column.cell(int(self._read.order.rows[row]))
        if cell not in set(MISSING) - set(NEVER_WORDS):
            return ""
        return (
            f" The cell is '{cell}'. If that is a real value, set data.default_na: false, and list "
            "the true marks in data.na_values."
        )

    def _require(self, key: str, faulty: Bools, remedy: str) -> None:
        if (faulty := faulty & self.keep).any():
            row = int(faulty.argmax())
            raise InputError(
                f"The column '{self._plan.roles[key]}' ({key}) has {self._numbers(key)[row]:g} in "
                f"{self._where(row)}; rows affected: {faulty.sum():,}.",
                remedy,
            )
