"""From a spec and a file to the analysed sample, a column at a time."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from pgest import limits
from pgest.arrays import Bools, Floats, Ints, Json
from pgest.caveats import warn
from pgest.data.budget import SPLINE_BYTES, Budget, Workload
from pgest.data.dose import describe, higher_doses
from pgest.data.files import Source
from pgest.data.histories import after_unknown_treatment, since_entry, without_idle_steps
from pgest.data.mask import Mask
from pgest.data.order import name_steps, starts_of
from pgest.data.panel import cut_points
from pgest.data.parts import variable_blocks
from pgest.data.plan import Plan, make_plan
from pgest.data.privacy import refuse_levels_of_one_subject, warn_of_rare_levels
from pgest.data.problem import DataSummary, Problem, TreatmentSummary
from pgest.data.read import Read, read_plan
from pgest.data.sample import CHUNK_ROWS, Chunk, Sample
from pgest.data.scratch import Scratch
from pgest.data.spread import spreads
from pgest.data.stages import StageMask
from pgest.data.store import Store, StoredChunk
from pgest.errors import EstimationError, InputError, some
from pgest.spec.base import Spec
from pgest.subjects import last_rows, previous, to_rows
from pgest.terms.design import Design
from pgest.terms.evaluate import Evaluator, Labels, Values
from pgest.terms.factors import Factor, bare_column
from pgest.terms.learn import learn_designs
from pgest.terms.learn_basis import check_level_count

LEAST_UNMEASURED = 5  # rows at a visit, all with no outcome; fewer may be so by chance


def prepare(
    spec: Spec,
    source: Source,
    memory_limit: int | None = None,
    scratch: str | None = None,
    fill: Callable[[Plan, Read], None] | None = None,
) -> Problem[Spec]:
    """Read the columns that the spec names, choose the rows, and learn the designs.

    `fill` may put values in the empty cells, before any term is made of them.
    """
    plan = make_plan(spec, source)
    n_columns = len(plan.columns) + sum(f.expression.kind != "column" for f in plan.computed)
    splines = any(
        f.basis in ("bs", "ns") for terms in plan.lists.values() for t in terms for f in t
    )
    budget, on_disk = Budget.for_reading(
        memory_limit, source, n_columns, SPLINE_BYTES * splines, plan.roles.get("id"), spec.learns
    )
    source.is_sparing = memory_limit is not None
    read = read_plan(plan, source, Store(Scratch(scratch) if on_disk else None))
    _warn_of_times(plan, read)
    if fill:
        fill(plan, read)
    evaluator = Evaluator(read.columns, read.order.starts, read.order.steps)
    if plan.outcome:
        read.columns[plan.outcome.name] = _computed_outcome(plan.outcome, evaluator)
    if spec.needs.in_stages:
        final = measured = None
        mask: Mask = StageMask(plan, read, source, evaluator)
    else:
        final = _final_rows(plan, read)
        measured = final if final is not None else _measured_rows(plan, read)
        mask = Mask(plan, read, source, evaluator, measured)
    mask.check_roles()
    text_columns = list(read.columns.levels)
    roles, variables = _roles(plan, read, source), _variables(plan, read, evaluator, mask)
    mask.finish()
    dose = _with_dose(plan, read, roles, mask) if spec.needs.dose else None
    step_names = _with_histories(plan, read, roles, mask) if spec.needs.later_outcomes else []
    if measured is not None:
        roles["final"] = 1.0 * measured
    if mask.unrecorded.any():
        roles["recorded"] = 1.0 * ~mask.unrecorded
        treatment = roles.arrays["treatment"][:]
        roles["treatment"] = np.where(
            mask.unrecorded, previous(treatment, read.order.starts), treatment
        )
    for name, factor in plan.factors.items():
        if name not in variables.arrays:
            read.columns.move(factor.expression.text, variables, name)
    read.columns.clear()
    starts = _keep_rows(mask.keep, read.order.starts, roles, variables)
    for name in list(variables.levels):
        variables[name] = _used_levels(plan.factors[name].name, variables[name])
    chunks = _chunks(starts, roles, variables)
    names = {
        name: read.names.get(bare_column(factor.expression) or "", {})
        for name, factor in plan.factors.items()
    }
    designs = learn_designs(
        plan.lists,
        variables.levels,
        lambda name: variables.arrays[name][:],
        partial(variable_blocks, chunks),
        names,
    )
    weight = roles.arrays["weights"][:][starts[:-1]].mean() if spec.weights else 1.0
    n_subjects, n_rows = len(starts) - 1, int(starts[-1])
    sizes = np.diff(starts)
    budget = replace(budget, longest=int(sizes.max()))
    width = sum(len(design.columns) for name, design in designs.items() if name != "keep")
    work = Workload(width, order=0)  # until a model states its own
    sample = Sample(
        chunks, designs, n_subjects, n_rows, read.arms.names, budget, work, float(weight)
    )
    sample = replace(sample, scratch=roles.scratch)
    steps = np.unique(roles.arrays["step"][:])
    modifiers = (design for name, design in designs.items() if name.startswith("modifiers"))
    summary = DataSummary(
        name=source.name,
        rows_read=read.rows_read,
        dropped=dict(mask.dropped),
        subjects_dropped=read.n_subjects - sample.n_subjects,
        n_subjects=sample.n_subjects,
        n_rows=sample.n_rows,
        n_censored=int((mask.censored & mask.keep).sum()),
        occasions={"min": int(sizes.min()), "median": np.median(sizes), "max": int(sizes.max())},
        treatment=replace(_count_arms(spec, read, roles), dose=dose),
        step_names=step_names,
        outcome=spec.outcome,
        columns=plan.roles,
        value_labels=read.names,
        readings=read.readings,
        time=read.order.time,
        steps=steps.tolist() if len(steps) <= limits.UNSTRUCTURED_OCCASIONS else None,
        n_steps=len(steps),
        final_outcome=final is not None or spec.needs.in_stages,
        spreads=spreads(reduce(Design.joined, modifiers), variables.arrays, sample.n_rows),
        own_covariates=plan.own_covariates,
        text_columns=text_columns,
        designs={name: design.to_json() for name, design in designs.items()},
    )
    if not plan.first_release:
        refuse_levels_of_one_subject(sample)
    warn_of_rare_levels(sample, summary)
    return Problem(spec, sample, summary, source.first_release, designs)


def _warn_of_times(plan: Plan, read: Read) -> None:
    spec, time = plan.spec, read.order.time
    if spec.time and not spec.id:
        warn("id-not-set", "Without id each row is a subject, so time was not used. Set id.")
    elif spec.time and time and (plan.lags or spec.needs.counts_steps):
        if not spec.needs.in_stages and time["unit"] == "visit" and spec.time.step == "auto":
            warn(
                "irregular-times",
                f"The times in '{time['column']}' are irregular, so one step is one visit, however "
                "long the wait. Set time.step to a length of time, or to visit to confirm this.",
            )


def _computed_outcome(factor: Factor, evaluator: Evaluator) -> Floats:
    values = evaluator.values(factor.expression)
    if isinstance(values, Labels):
        raise InputError(f"The outcome {factor.name} is text.", "Give an outcome that is a number.")
    return values


def _final_rows(plan: Plan, read: Read) -> Bools | None:
    """Each subject's last row, where only that has an outcome. The other rows are given one."""
    wanted, starts, name = plan.spec.needs.outcome_rows, read.order.starts, plan.roles["outcome"]
    if wanted == "every" or starts[-1] == len(starts) - 1:
        return None
    outcome = read.columns[name]
    assert isinstance(outcome, np.ndarray)
    last = last_rows(starts)
    repeated = np.isnan(outcome) | (outcome == to_rows(outcome[last], starts))
    if wanted == "auto" and not repeated.all():
        return None
    if name not in plan.term_columns:
        read.columns[name] = np.where(last, outcome, 0)
    return last


def _measured_rows(plan: Plan, read: Read) -> Bools | None:
    """The rows at visits with any outcome, if some have none. The others still count as history."""
    spec, name, order = plan.spec, plan.roles["outcome"], read.order
    needs = spec.needs
    if not (needs.whole_histories or needs.later_outcomes) or needs.outcome_first or spec.censoring:
        return None
    if needs.ends_at_event:
        return None
    outcome = read.columns[name]
    assert isinstance(outcome, np.ndarray)
    if plan.first_release or name in plan.term_columns or not np.isnan(outcome).any():
        return None
    visit = order.steps - to_rows(order.steps[order.starts[:-1]], order.starts)
    measured = np.isin(visit, visit[~np.isnan(outcome)])
    if measured.all() or np.bincount(visit[~measured]).max() < LEAST_UNMEASURED:
        return None
    read.columns[name] = np.where(measured, outcome, 0)
    visits = some((np.unique(visit[~measured]) + 1).tolist())
    read.readings.append(f"No outcome is measured at visit {visits}. The treatments there count.")
    return measured


def _roles(plan: Plan, read: Read, source: Source) -> Store:
    spec, roles = plan.spec, Store(read.columns.scratch)
    treatment = read.columns[plan.roles["treatment"]]
    # Only a row on which treatment was not available may have none.
    roles["treatment"] = (
        np.maximum(1.0 * treatment.codes, 0)
        if isinstance(treatment, Labels)
        else np.nan_to_num(treatment)
    )
    roles["step"] = read.order.steps  # type: ignore[assignment]
    for key in ("outcome", *spec.number_columns()):
        roles[key] = read.columns[plan.roles[key]]
    if spec.availability and spec.keeps_unavailable:
        roles["available"] = np.nan_to_num(read.columns.arrays[plan.roles["availability"]][:])
    order = read.order
    for key, values in source.own_roles():
        roles[key] = values[order.rows] * (roles.arrays[key][:] if key in roles.arrays else 1)
    if spec.needs.whole_histories and order.times and order.is_uneven and not plan.first_release:
        roles["time"] = order.times.values
    return roles


def _with_histories(plan: Plan, read: Read, roles: Store, mask: Mask) -> list[Json]:
    """Settle the steps, and which rows hold a decision. Gives any names of the steps."""
    if isinstance(mask, StageMask):
        if plan.spec.needs.outcome_rows == "every":
            roles["earlier outcomes"] = mask.earlier_outcomes()
        roles["outcome"] = mask.outcome
        return mask.stages
    spec, order = plan.spec, read.order
    steps = order.steps
    if spec.needs.outcome_rows == "last":
        order = since_entry(order)
        roles["step"] = steps = without_idle_steps(order.steps)  # type: ignore[assignment]
    if (
        spec.models_history()
        and (unknown := after_unknown_treatment(plan, order, steps, mask.keep)).any()
    ):
        roles["available"] = ~unknown * (roles.arrays["available"][:] if spec.availability else 1.0)
    return name_steps(order, steps, mask.keep & ~mask.unrecorded) if spec.needs.names_steps else []


def _with_dose(plan: Plan, read: Read, roles: Store, mask: Mask) -> Json:
    """The dose gets a role of its own, and its higher values stand for the treated arm."""
    name, reference = plan.roles["treatment"], float(plan.spec.needs.reference or 0)
    doses = read.columns.arrays[name][:]
    used = mask.keep & ~mask.unrecorded & ~np.isnan(doses)
    if "available" in roles.arrays:
        used &= roles.arrays["available"][:] > 0
    roles["dose"] = np.nan_to_num(doses, nan=reference)
    roles["treatment"] = 1.0 * higher_doses(name, doses, used)
    subjects = to_rows(np.arange(len(read.order.starts) - 1), read.order.starts)
    return describe(doses[used], subjects[used], reference)


def _variables(plan: Plan, read: Read, evaluator: Evaluator, mask: Mask) -> Store:
    """Check every variable, and return those that are not simply a column."""
    variables = Store(read.columns.scratch)
    for name, factor in plan.factors.items():
        as_read = evaluator.values(factor.expression)
        values = mask.complete(factor, as_read)
        mask.check_variable(factor, values)
        if values is not as_read or factor.expression.kind != "column":
            variables[name] = values
    evaluator.require_compared_texts()
    return variables


def _keep_rows(keep: Bools, starts: Ints, *stores: Store) -> Ints:
    """Cut the stores down to the rows to keep, and give the new starts."""
    if keep.all():
        return starts
    rows = np.flatnonzero(keep)
    for store in stores:
        store.take(rows)
    return starts_of(np.searchsorted(starts, rows, side="right"))


def _used_levels(name: str, values: Values) -> Labels:
    assert isinstance(values, Labels)
    levels = tuple(values.used())
    check_level_count(name, len(levels))
    return Labels(values.codes_in(levels), levels)


def _chunks(starts: Ints, roles: Store, variables: Store) -> tuple[Chunk, ...]:
    edges = cut_points(starts, CHUNK_ROWS)
    stored = [
        StoredChunk(int(a), starts[a : b + 1], roles.arrays, variables.arrays, roles.scratch)
        for a, b in zip(edges[:-1], edges[1:], strict=True)
    ]
    if roles.scratch:
        return tuple(stored)
    return tuple(chunk.between(0, len(chunk.subjects)) for chunk in stored)


def _count_arms(spec: Spec, read: Read, roles: Store) -> TreatmentSummary:
    arms = list(read.arms.names)
    counts = np.bincount(roles.arrays["treatment"][:].astype(int), minlength=len(arms))
    if not counts.all():
        raise EstimationError(
            f"No analysed row has the treatment '{arms[counts.argmin()]}'.",
            "See why rows were dropped, with `pgest check`.",
        )
    return TreatmentSummary(spec.treatment.column, arms, list(read.arms.codes), counts.tolist())
