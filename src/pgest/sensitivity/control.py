"""A negative control: the same analysis of an outcome that the treatment cannot have moved."""

import re
from collections.abc import Collection, Sequence
from functools import partial

import numpy as np

from pgest import caveats
from pgest.arrays import Floats, Json
from pgest.caveats import warn
from pgest.data import Block, Problem
from pgest.data.files import Source
from pgest.data.plan import make_plan
from pgest.engine.record import FitRecord
from pgest.errors import InputError, some
from pgest.numerics.linalg import first_dependence, independent_columns
from pgest.sensitivity.readings import Readings, readings
from pgest.spec.base import Spec
from pgest.terms.factors import read_factor
from pgest.terms.syntax import parse

KEY = "negative_control"
ANOTHER = "Choose another outcome that the treatment cannot have moved."
COLUMNS = ("term", "estimate", "std_error", "lower", "upper", "p_value")


def control_spec(spec: Spec, source: Source, control: str) -> Spec:
    """The fit's spec for the `control`, which is a column or an expression such as lag(y).

    It takes independence. A working correlation sets a row's treatment against later rows, whose
    control may be an outcome that this treatment did move.
    """
    if spec.needs.ends_at_event:
        raise InputError(
            "These rows end at the outcome's event, which treatment can move, so they cannot hold "
            "a negative control.",
            "Fit the control as an outcome of its own, on rows with its own times.",
        )
    plan, read = make_plan(spec, source), _control_readings(control, source)
    outcome = readings(plan.outcome.expression) if plan.outcome else {(plan.roles["outcome"], 0)}
    if any(c == plan.roles["treatment"] or (not back and (c, 0) in outcome) for c, back in read):
        raise InputError(
            f"The negative control '{control}' uses the treatment, or the outcome that follows it.",
            ANOTHER,
        )
    adjusted = {
        factor.name: readings(factor.expression)
        for key, terms in plan.lists.items()
        for term in terms
        for factor in term
        if key != "censoring"
    }
    if read <= frozenset().union(*adjusted.values()):
        raise _adjusted_for(control, [name for name, own in adjusted.items() if own & read])
    if any(back for _, back in read):
        _judge_earlier_value(spec, control, (plan.roles["treatment"], 1), adjusted.values())
    return spec.model_copy(update={"correlation": "independence"}).with_control(control)


def _control_readings(control: str, source: Source) -> Readings:
    if "(" not in control or control in source.columns:
        return frozenset({(source.resolve(control, KEY), 0)})
    return readings(read_factor(parse(control), lambda name: source.resolve(name, KEY)).expression)


def _judge_earlier_value(
    spec: Spec, control: str, last_treatment: tuple[str, int], adjusted: Collection[Readings]
) -> None:
    if spec.needs.whole_histories or spec.needs.later_outcomes:
        raise InputError(
            f"This fit's effects span several visits, and the treatments at the earlier ones can "
            f"have moved '{control}'.",
            ANOTHER,
        )
    if spec.censoring:
        raise InputError(
            f"The negative control '{control}' has no value on a first row, which censoring would "
            "read as dropout.",
            "Give it as a column of the data that has a value on the first row too.",
        )
    is_allowed_for = spec.models_history() or any(last_treatment in own for own in adjusted)
    if not is_allowed_for and not spec.propensity.known:
        warn(
            "control-follows-treatment",
            f"The last visit's treatment can have moved '{control}', and no term is "
            f"lag({last_treatment[0]}). Unless a covariate holds it, a treatment that tends to "
            "persist will seem to move the control, even with no confounder.",
        )


def require_unadjusted(problem: Problem) -> None:
    """Refuse a control that the terms determine under other names, as a column y_last does."""
    for key in (key for key in problem.designs if key != "censoring"):
        gram = problem.sample.total(partial(_gram, key))
        kept = np.append(independent_columns(gram[:-1, :-1]), True)
        names = np.array([*problem.designs[key].columns, ""])[kept]
        _, *others = first_dependence(gram[np.ix_(kept, kept)]) or [0]
        if culprits := [str(names[j]) for j in others if j]:
            raise _adjusted_for(problem.spec.outcome, culprits)


def _gram(design: str, block: Block) -> Floats:
    """Of the design's columns and then the outcome, on the rows that have one."""
    counts = np.isfinite(block.outcome) & (block.panel.roles.get("final", 1.0) > 0)
    columns = np.column_stack([block.matrix(design), block.outcome])[counts]
    return columns.T @ columns


def _adjusted_for(control: str, terms: Sequence[str]) -> InputError:
    return InputError(
        f"The fit adjusts for the negative control '{control}', through {some(terms)}. It would "
        "show no effect whatever the confounding, and so checks nothing.",
        "Choose an outcome that the terms do not hold, such as one from a visit further back.",
    )


def control_document(fit: FitRecord, inference: Json, rows: Sequence[Json], lead: str) -> Json:
    """From the control's own `fit` and `inference`: those of the `rows` that the real fit selected.

    Only the `lead` row is judged, since of many rows some would be clear by chance. If it is one
    arm's or one lag's, the clearest of its kind is judged, by Bonferroni's rule.
    """
    wanted = {row["term"] for row in rows if row["selected"]}
    found = [row for row in (*inference["summaries"], *inference["terms"]) if row["term"] in wanted]
    alike = [row for row in found if _kind(row["term"]) == _kind(lead)]
    alike = alike or inference["summaries"][:1]
    judged = min(alike, key=lambda row: row["p_value"] if row["p_value"] is not None else 1)
    p_value = judged["p_value"] and min(judged["p_value"] * len(alike), 1)
    is_clear = None if p_value is None else p_value < 1 - inference["level"]
    if is_clear:
        warn(
            "control-moved",
            f"The treatment seems to move the negative control, '{fit.data.outcome}' "
            f"(p = {p_value:.2g}). If it cannot, then the covariates leave some confounding.",
        )
    return {
        "outcome": fit.data.outcome,
        "n_subjects": fit.data.n_subjects,
        "n_rows": fit.data.n_rows,
        "lead": {key: judged[key] for key in COLUMNS},
        "is_clear": is_clear,
        "rows": [{key: row[key] for key in COLUMNS} for row in found or [judged]],
        **caveats.to_json([*fit.warnings, *caveats.from_json(inference)]),
    }


def _kind(term: str) -> str:
    """A row's name without its arm or its lag."""
    return re.sub(r"\[.*\]", "[]", term)
