"""Rows that are the stages of a sequence of decisions, with one final outcome for each subject."""

import numpy as np

from pgest.arrays import Bools, Floats, Json
from pgest.caveats import warn
from pgest.data import numerals
from pgest.data.files import Source
from pgest.data.mask import NO_DECISION, Mask
from pgest.data.order import name_steps
from pgest.data.plan import Plan
from pgest.data.read import Read
from pgest.errors import InputError, some
from pgest.spec.base import OTHER_STAGES
from pgest.subjects import count_subjects, positions, running_sums, subject_sums, to_rows
from pgest.terms.evaluate import Evaluator, Labels, Values, is_missing
from pgest.terms.factors import Factor, has_lag


class StageMask(Mask):
    """A row needs only the values that its own stage uses, and none if it holds no decision.

    `stages` are the steps' names. Each also has the spec's `key` for it, and the variables that it
    `lacks`, which have no value there. `outcome` (N,) is 0 but on a subject's last row.
    """

    def __init__(self, plan: Plan, read: Read, source: Source, evaluator: Evaluator) -> None:
        super().__init__(plan, read, source, evaluator, None)
        self._steps, self._starts = read.order.steps, read.order.starts
        self.stages = _named_stages(plan, read)
        self._decides = ~is_missing(self._role("treatment"))
        final = _final_outcome(plan, read)
        self._idle = self._without_decision(np.isnan(final))
        if plan.spec.availability:
            self._decides &= self._numbers("availability") == 1
        self._trim()
        ends = self._starts[:-1] + np.add.reduceat(self.keep, self._starts[:-1], dtype=int) - 1
        self.outcome = np.zeros(len(self.keep))
        self.outcome[ends] = final
        self._whole = self.keep.copy()

    def earlier_outcomes(self) -> Floats:
        """(N,): the part of a summed outcome that came before each row's treatment."""
        values = np.nan_to_num(self._read.columns.arrays[self._plan.roles["outcome"]][:])
        return running_sums(values, self._starts) - values

    def complete(self, factor: Factor, values: Values) -> Values:
        unusable = is_missing(values) if isinstance(values, Labels) else ~np.isfinite(values)
        if unusable.all() or not unusable.any():
            return values
        needed = self.keep & any(
            f.variable == factor.variable for f in self._plan.censoring_factors
        )
        for stage in self.stages:
            rows = (self._steps == stage["step"]) & self._decides
            if not rows.any() or factor.variable not in self._variables_at(stage):
                continue
            if is_missing(values)[rows].all():
                stage["lacks"].append(factor.variable)
                self._doubt_lacking(factor, stage, unusable)
            else:
                needed |= rows
                self._refuse_lag_over_skip(factor, stage, rows & is_missing(values))
        return _with_stand_ins(factor, values, unusable & ~needed, ~unusable)

    def finish(self) -> None:
        broken = subject_sums(1.0 * (self._whole & ~self.keep), self._starts) > 0
        self._drop(to_rows(broken, self._starts), "another row of the subject was dropped")
        super().finish()

    def _without_decision(self, is_censored: Bools) -> Bools:
        """(N,): the rows after a subject's last treatment, and the steps at which none has one."""
        so_far = running_sums(1.0 * self._decides, self._starts)
        total = to_rows(so_far[self._starts[1:] - 1], self._starts)
        is_censored = to_rows(is_censored, self._starts) & bool(self._plan.spec.censoring)
        self._closing = ~self._decides & (so_far == total) & ((total > 0) | is_censored)
        is_a_stage = np.isin(self._steps, self._steps[self._decides])
        doubtful = self._closing & is_a_stage & ~is_censored
        if self._plan.spec.availability:
            doubtful &= self._numbers("availability") != 0
            self._closing &= self._numbers("availability") != 1
            doubtful &= self._closing
        if count := count_subjects(doubtful, self._starts):
            warn(
                "no-decision",
                f"{count:,} subjects have no treatment on their last row, at a stage where others "
                "have one. They were taken to have finished before it. If their treatment is only "
                "unknown, the earlier stages' effects can be biased.",
            )
        return self._closing | ~is_a_stage

    def _trim(self) -> None:
        """Of a subject's closing rows, only the first can be of use: as the place of a dropout."""
        is_first = self._closing & (running_sums(1.0 * self._closing, self._starts) == 1)
        is_of_use = is_first & bool(self._plan.spec.censoring)
        for factor in self._plan.censoring_factors:
            is_of_use &= ~is_missing(self._evaluator.values(factor.expression))
        if self._plan.spec.availability:
            is_of_use |= is_first & (self._numbers("availability") == 0)
        self._drop(self._closing & ~is_of_use & (positions(self._starts) > 0), NO_DECISION)

    def _variables_at(self, stage: Json) -> set[str]:
        lists, keys = self._plan.lists, self._plan.spec.keys_by_stage()[stage["key"]]
        return {f.variable for key in keys for term in lists.get(key, ()) for f in term}

    def _doubt_lacking(self, factor: Factor, stage: Json, unusable: Bools) -> None:
        """A value that is not yet measured is no fault. One that was, and is gone, may be."""
        if not unusable[self._steps < stage["step"]].all():
            warn(
                "term-missing-at-stage",
                f"{factor.name} has values before stage {stage['name']} and none there, so that "
                "stage does not adjust for it. If the earlier value holds, list its column in "
                "carry_forward, or use lag().",
            )

    def _refuse_lag_over_skip(self, factor: Factor, stage: Json, lacking: Bools) -> None:
        """Who skips a stage follows from earlier treatment, so dropping them would be biased."""
        if not has_lag(factor.expression):
            return
        is_closed = np.diff(self._steps, prepend=0) > 1
        if self._plan.spec.availability:
            is_closed |= np.roll(self._numbers("availability") == 0, 1)
        if count := int((lacking & is_closed & (positions(self._starts) > 0)).sum()):
            raise InputError(
                f"{factor.name} has no value at stage {stage['name']} for {count:,} subjects to "
                "whom the stage before was not open. Leaving them out would bias earlier stages.",
                "Fill in their row at that stage, with the treatment that they went on with and 0 "
                "in an availability column. Or if they have no row there, give lag() a fill.",
            )

    def _role(self, key: str) -> Values:
        return self.outcome if key == "outcome" else super()._role(key)

    def _excuse_closing_rows(self) -> None:
        self._excused = self._idle

    def _drop_unreached(self) -> None:
        """The first stage has no earlier one, and simply lacks such terms."""

    def _require_untreated(self, unavailable: Bools) -> None:
        """Those to whom a stage is not open may well go on with an earlier treatment."""

    def _needs_no_chance(self, key: str) -> Bools:
        by_stage = self._plan.spec.keys_by_stage()
        steps = [stage["step"] for stage in self.stages if key in by_stage[stage["key"]]]
        return self._idle | ~np.isin(self._steps, steps)


def _named_stages(plan: Plan, read: Read) -> list[Json]:
    order = read.order
    stages = name_steps(order, order.steps, np.ones(len(order.steps), dtype=bool))
    for stage in stages:
        words = stage["name"].split(maxsplit=1)
        spellings = {stage["name"].casefold()}
        if len(words) > 1 and words[0].casefold() == "stage":
            stage["name"] = words[1]
        stage |= {"key": OTHER_STAGES, "lacks": [], "as": spellings | {stage["name"].casefold()}}
    for key in (key for key in plan.spec.keys_by_stage() if key != OTHER_STAGES):
        found = [stage for stage in stages if _is_called(stage, key)]
        if not found or found[0]["key"] != OTHER_STAGES:
            raise InputError(
                f"stages has '{key}', which is {'given twice' if found else 'no stage'}.",
                f"Use each of these at most once: {some([one['name'] for one in stages], 12)}.",
            )
        found[0]["key"] = key
    return [{key: stage[key] for key in stage if key != "as"} for stage in stages]


def _is_called(stage: Json, key: str) -> bool:
    if numerals.is_plain(key) and numerals.is_plain(stage["name"]):
        return float(key) == float(stage["name"])
    return key.strip().casefold() in stage["as"]


def _final_outcome(plan: Plan, read: Read) -> Floats:
    """(n,): the one value that a subject's rows have, or else its last row's, or their sum."""
    name, starts, wanted = plan.roles["outcome"], read.order.starts, plan.spec.needs.outcome_rows
    values = read.columns[name]
    assert isinstance(values, np.ndarray)
    if wanted == "every":
        is_measured = np.isin(read.order.steps, read.order.steps[~np.isnan(values)])
        return np.add.reduceat(np.where(is_measured | ~is_measured.any(), values, 0), starts[:-1])
    low, high = np.fmin.reduceat(values, starts[:-1]), np.fmax.reduceat(values, starts[:-1])
    if not (varying := int((low < high).sum())) and wanted == "auto":
        return low
    if wanted == "auto":
        warn(
            "outcome-varies",
            f"'{name}' differs between the rows of {varying:,} subjects, and the last row's was "
            "taken as the final outcome. Set outcome_at: last to confirm that, or outcome_at: sum "
            "for the total of all the stages.",
        )
    return values[starts[1:] - 1]


def _with_stand_ins(factor: Factor, values: Values, rows: Bools, known: Bools) -> Values:
    """No model uses the `rows`. Their stand-ins move no spline's knots and no rare level."""
    index, donors = np.arange(len(rows)), np.flatnonzero(known)
    if isinstance(values, Labels) or factor.basis == "C":
        codes = values.codes if isinstance(values, Labels) else values
        _, first, counts = np.unique(codes[donors], return_index=True, return_counts=True)
        donors = donors[first[[counts.argmax()]]]
    index[rows] = np.resize(donors, int(rows.sum()))
    return values[index]
