"""The imputations' fits as one, with every number pooled."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pgest.arrays import Columns, Json
from pgest.engine.recipe import Checks, Estimate, Fitted, find_recipe
from pgest.engine.targets import PopulationEffect
from pgest.engine.wording import penalty_name
from pgest.imputation.completed import Completed
from pgest.numerics.distributions import two_sided_quantile
from pgest.numerics.rubin import information
from pgest.pooling.fits import Fits
from pgest.spec.base import PenalizedSpec


def pooled_fit(completed: Completed, fits: Fits) -> Fitted:
    """The diagnostics and the stored equations are those of the first imputation."""
    solution, spec = fits.each[0].solution, completed.problems[0].spec
    recipe, system = find_recipe(spec), solution.system
    estimates = [one.estimate for one in fits.each]
    effects = np.mean([one.effects for one in estimates], axis=0)
    theta = np.append(effects[: system.n_effects], system.theta[system.n_effects :])
    # Its words, such as a rule, are those of the pooled effects.
    own = recipe.estimate(recipe.with_system(solution, system.standing_at(theta, system.active)))
    weights = np.mean([[target.weights for target in one.targets] for one in estimates], axis=0)
    estimate = replace(
        own,
        effects=effects,
        targets=[replace(t, weights=row) for t, row in zip(own.targets, weights, strict=True)],
        coefficients=_coefficients(estimates),
        details=_mean(own.details, [one.details for one in estimates]) | _about(completed, fits),
    )
    problem = solution.problem
    if isinstance(spec, PenalizedSpec):
        problem = problem.with_keys(lambda_=spec.lambda_)
    checks = _checks(
        [one.checks for one in fits.each], problem.summary.n_subjects, spec.inference.level
    )
    return Fitted(replace(solution, problem=problem, selection=fits.selection), estimate, checks)


def _about(completed: Completed, fits: Fits) -> Json:
    before = completed.complete_rows.summary if completed.complete_rows else None
    about = {
        "imputations": len(fits.each),
        "missing": completed.missing,
        "complete_subjects": before and before.n_subjects,
        "complete_rows": before and before.n_rows,
        "dropped": sorted(fits.dropped),
    }
    spec = fits.each[0].solution.problem.spec
    title = find_recipe(spec).title(spec.model_copy(update={"penalty": "none"}))
    title += f", pooled over {len(fits.each)} imputations"
    if fits.selection:
        title += f", with modifiers selected by {penalty_name(spec)} and the Wald criterion"
    return {"imputation": about, "title": title}


def _coefficients(estimates: Sequence[Estimate]) -> dict[str, dict[str, float]]:
    """The mean of each nuisance coefficient, which is 0 where an imputation lacks it."""
    found: dict[str, dict[str, float]] = {}
    for part, values in (pair for one in estimates for pair in one.coefficients.items()):
        own = found.setdefault(part, {})
        for term, value in values.items():
            own[term] = own.get(term, 0.0) + value / len(estimates)
    return found


def _mean(own: Any, each: list[Any]) -> Any:
    """`own`, with each real number in it replaced by its mean over the imputations."""
    if isinstance(own, dict):
        return {key: _mean(own[key], [one[key] for one in each]) for key in own}
    is_real = isinstance(own, float) or (isinstance(own, np.ndarray) and own.dtype.kind == "f")
    if is_real and not all(np.array_equal(own, one) for one in each):
        return np.mean(each, axis=0)
    return own


def _checks(each: Sequence[Checks], n: int, level: float) -> Checks:
    first = each[0]
    population = [
        PopulationEffect(
            own[0].name,
            *_pooled([(e.estimate, e.std_error) for e in own], n)[:2],
            min(e.subjects for e in own),
        )
        for own in zip(*(one.population for one in each), strict=False)
    ]
    tables = {
        title: _table([one.tables[title] for one in each], n, level)
        for title, columns in first.tables.items()
        if {"value", "std_error"} <= set(columns) and all(title in one.tables for one in each)
    }
    details = {
        key: tables[title]
        for key, value in first.details.items()
        for title in tables
        if value is first.tables[title]
    }
    is_shared = [all(note in one.notes for one in each) for note in first.notes]
    notes = [
        note if shared else f"In the first imputation: {note}"
        for note, shared in zip(first.notes, is_shared, strict=True)
    ]
    tables |= {
        f"{title}, in the first imputation": columns
        for title, columns in first.tables.items()
        if "std_error" not in columns
    }
    return Checks(first.diagnostics, population, notes, details, tables)


def _pooled(pairs: Sequence[tuple[float, float]], n: int) -> tuple[float, float, float]:
    """The estimate, its standard error and its degrees of freedom, from each imputation's two."""
    estimates, errors = np.transpose(pairs)
    between = (1 + 1 / len(pairs)) * estimates.var(ddof=1, keepdims=True)
    total = (errors**2).mean() + between
    dof = information(between, total, len(pairs), np.array([n - 1.0])).dofs[0]
    return float(estimates.mean()), float(np.sqrt(total[0])), float(dof)


def _table(each: Sequence[Columns], n: int, level: float) -> Columns:
    """A table of values with intervals, such as those of policies."""
    table = {
        name: [
            type(row[0])(np.mean(row)) if isinstance(row[0], int | float) else row[0]
            for row in zip(*(one[name] for one in each), strict=True)
        ]
        for name in each[0]
    }
    for j in range(len(table["value"])):
        value, error, dof = _pooled([(one["value"][j], one["std_error"][j]) for one in each], n)
        half = error * two_sided_quantile(level, dof) if np.isfinite(error) else np.nan
        table["std_error"][j], table["lower"][j], table["upper"][j] = (
            error,
            value - half,
            value + half,
        )
    return table
