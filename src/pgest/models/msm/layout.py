"""What the rows are: a point treatment, repeated outcomes, a final one, or time to an event."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pgest.arrays import Floats
from pgest.caveats import warn
from pgest.data import Block, Problem
from pgest.errors import InputError
from pgest.models.msm.equation import visit_numbers
from pgest.nuisance.schedule import on_clock
from pgest.spec.msm import MsmSpec
from pgest.subjects import count_subjects, positions, running_sums

LEAST_EVENTS = 5
LEAST_REPEATS = 30
UNEQUAL = 0.1  # of the subjects, whose final outcome is not at the usual visit
LONG_WAIT = 1.5  # times the usual one
ON_SCHEDULE = 0.8  # of the waits, within a quarter of a multiple of the usual one; chance gives 0.5
BEYOND_CHANCE = 3.0  # standard errors


@dataclass(frozen=True)
class Outcomes:
    """Of the outcomes that count:

    visits     the visits that have any
    empty      those of them at which a count or binary outcome is 0 for all, or 1 for all
    events     (2, 2): Σy and Σ(1 − y), for the never treated so far and the ever treated
    ends       by the visit of a subject's last row, the outcomes there: (3,), their number and
               how many are 0 and 1
    early      how many are 1 on a row that is not a subject's last
    falls      how many are 0 after a 1 of the same subject

    `modifiers` (k,) is their mean over first rows, and `skipping` the subjects who miss a visit.
    """

    visits: list[int]
    empty: list[int]
    events: Floats
    is_binary: bool
    ends: dict[int, Floats]
    early: int
    falls: int
    modifiers: Floats
    skipping: int

    @classmethod
    def of(cls, problem: Problem[MsmSpec]) -> "Outcomes":
        found = problem.sample.total(partial(_survey, not problem.first_release))
        events, modifiers = found["events"], found["modifiers"]
        if problem.summary.is_panel:
            # A long panel may have no untreated history, which a model in the dose does not need.
            events = events + ~events.any(axis=1, keepdims=True)
        family, empty = problem.spec.row_family, []
        for visit, (count, total) in sorted(found["visits"].items()):
            if (family != "gaussian" and not total) or (family == "binomial" and total == count):
                empty.append(visit)
        return cls(
            sorted(found["visits"]),
            empty,
            events,
            not found["not_binary"],
            found["ends"],
            found["early"],
            found["falls"],
            modifiers / modifiers[0],
            _count_skipping(problem, found["skipping"]),
        )

    @property
    def end_at_event(self) -> bool:
        """Whether the outcome is 1 only on last rows, which then come at different visits."""
        with_event = [counts[2] for counts in self.ends.values() if counts[2]]
        several = len(with_event) > 1 and sum(with_event) >= LEAST_EVENTS
        return self.is_binary and not self.early and several

    @property
    def stay_after_event(self) -> bool:
        """Whether the outcome, once 1, is 1 on all the later rows, too often for chance."""
        return self.is_binary and self.early >= LEAST_REPEATS and not self.falls


def _survey(by_time: bool, block: Block) -> dict[str, Any]:
    counts = np.isfinite(block.outcome) & (block.panel.roles.get("final", 1.0) > 0)
    y, ever = block.outcome[counts], running_sums(block.treatment, block.starts)[counts] > 0
    first, last = block.starts[:-1], block.starts[1:] - 1
    last = last[counts[last]]
    steps, position = np.unique(on_clock(block, "visit")[last], return_inverse=True)
    kinds = (np.ones(len(last)), block.outcome[last] == 0, block.outcome[last] == 1)
    ends = np.column_stack([np.bincount(position, kind, len(steps)) for kind in kinds])
    visits, position = np.unique(visit_numbers(block, by_time)[counts], return_inverse=True)
    by_visit = np.column_stack([np.bincount(position), np.bincount(position, y)])
    ones_so_far = running_sums(1.0 * (block.outcome == 1), block.starts)
    skips = np.diff(block.steps, prepend=0) > 1
    skips[first] = False
    return {
        "visits": dict(zip(visits.tolist(), by_visit, strict=True)),
        "events": np.stack([~ever, ever]) @ np.column_stack([y, 1 - y]),
        "not_binary": int(np.isin(y, (0, 1), invert=True).sum()),
        "ends": dict(zip(steps.tolist(), ends, strict=True)),
        "early": int((y == 1).sum() - ends[:, 2].sum()),
        "falls": int(((y == 0) & (ones_so_far[counts] > 0)).sum()),
        "modifiers": block.weights[first] @ block.matrix("modifiers")[first],
        "skipping": count_subjects(skips, block.starts),
    }


def _count_skipping(problem: Problem[MsmSpec], on_grid: int) -> int:
    """Irregular visits have no grid of steps, but may keep near a schedule all the same."""
    time = problem.summary.time
    if not time or time["unit"] != "visit" or problem.first_release:
        return on_grid
    waits = np.concatenate([np.zeros(0), *problem.sample.total(_waits)])
    if not len(waits):
        return 0
    usual = float(np.median(waits[waits < LONG_WAIT * np.quantile(waits, 0.25)]))
    multiples = waits / usual
    if np.mean(np.abs(multiples - np.rint(multiples)) < 0.25) < ON_SCHEDULE:
        return 0
    return problem.sample.total(partial(_count_waiting, LONG_WAIT * usual))


def _waits(block: Block) -> list[Floats]:
    if "time" not in block.panel.roles:
        return []
    return [np.diff(block.panel.roles["time"], prepend=0)[positions(block.starts) > 0]]


def _count_waiting(longest: float, block: Block) -> int:
    late = np.diff(block.panel.roles["time"], prepend=0) > longest
    return count_subjects(late & (positions(block.starts) > 0), block.starts)


def judge_layout(problem: Problem[MsmSpec], rows: Outcomes) -> None:
    """Warn, or refuse, where the rows answer another question than the model asks."""
    spec = problem.spec
    if not problem.summary.is_panel or not problem.is_fresh or spec.is_survival:
        return
    if rows.skipping and spec.effect_of != "current":
        warn(
            "skipped-visits",
            f"{rows.skipping:,} subjects skip a visit, and count as untreated there. If treatment "
            "went on at skipped visits, the effect of each treated visit is overstated.",
        )
    if problem.summary.final_outcome:
        _judge_final_outcome(spec, rows)
    else:
        _warn_of_survival_data(spec, rows)


def _warn_of_survival_data(spec: MsmSpec, rows: Outcomes) -> None:
    """A log-linear model of the current treatment does give the hazard ratio."""
    remedy = (
        "For the hazard ratio of being on treatment, and for risks over time, set family: survival "
        "and effect_of: current."
    )
    if rows.end_at_event and (spec.family == "binomial" or spec.effect_of == "cumulative"):
        what = "an odds ratio within one visit, and no ratio of risks over follow-up"
        if spec.effect_of == "cumulative":
            what = "the effect of each treated visit so far, and not that of being on treatment"
        warn(
            "survival-data",
            "Each subject's follow-up ends at the event, so these are survival data, and the model "
            f"is one of the hazard. '{spec.treatment.column}' gives {what}. {remedy}",
        )
    elif rows.stay_after_event:
        warn(
            "survival-data",
            f"Once '{spec.outcome}' is 1 it stays 1, so these look like survival data, and the "
            f"model counts an event again on each later row. Remove those rows. {remedy}",
        )


def _judge_final_outcome(spec: MsmSpec, rows: Outcomes) -> None:
    visits, table = np.array(list(rows.ends)), np.array(list(rows.ends.values()))
    total = table[:, 0].sum()
    if rows.is_binary and spec.outcome_at == "auto" and len(visits) > 1 and table.sum(axis=0).all():
        # Armitage's test of a trend in the outcome over the length of follow-up.
        centred, risk = visits - visits @ table[:, 0] / total, table[:, 2].sum() / total
        error = np.sqrt(risk * (1 - risk) * centred**2 @ table[:, 0])
        if abs(centred @ table[:, 2]) > BEYOND_CHANCE * error:
            raise InputError(
                f"'{spec.outcome}' has one value for each subject, and the length of follow-up "
                "depends on it, so it looks like a flag on follow-up that ends at the event. As a "
                "final outcome it would credit treatment with the time that subjects survive.",
                "Code it as 1 on the row of the event and 0 on the others, and set family: "
                "survival and effect_of: current. If it really is measured after follow-up, set "
                "outcome_at: last.",
            )
    if table[:, 0].max() < (1 - UNEQUAL) * total:
        warn(
            "follow-up-differs",
            f"The final outcome comes after {visits.min() + 1} to {visits.max() + 1} visits. The "
            "model compares subjects with the same follow-up, which is biased if follow-up ends at "
            "the event, or depends on treatment in any other way.",
        )
