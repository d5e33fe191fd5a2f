"""From a fit and its intervals to the content of sensitivity.json."""

import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from pgest import caveats
from pgest.arrays import Json
from pgest.caveats import warn
from pgest.data import Block, Problem
from pgest.engine.linear_form import LinearForm
from pgest.engine.recipe import find_recipe
from pgest.engine.record import FitRecord
from pgest.engine.targets import AVERAGE_EFFECT, POPULATION_EFFECT, weight_matrix
from pgest.errors import InputError, some
from pgest.inference.base import Request
from pgest.inference.contrasts import user_targets
from pgest.inference.run import infer
from pgest.sensitivity.benchmark import benchmark_gains
from pgest.sensitivity.bounds import Bounds, Gain, Strength, equal_share
from pgest.sensitivity.e_values import e_value_columns, kind_of, ratio_targets
from pgest.sensitivity.representer import Scale, model_scales, population_scale
from pgest.sensitivity.settings import USUAL_SHARE, Settings
from pgest.subjects import count_subjects

EVERY_CANDIDATE = "onestep-full"
RARE = 0.15
FROM_INFERENCE = ("term", "estimate", "std_error", "lower", "upper", "selected")
COLUMNS = (
    "term",
    "robustness_value",
    "robustness_value_interval",
    *FROM_INFERENCE[1:],
    "outcome_share",
    "treatment_share",
    "bound_lower",
    "bound_upper",
    "interval_lower",
    "interval_upper",
    "benchmark_multiple",
    "bias_scale",
    "risk_ratio",
    "e_value",
    "e_value_interval",
)


def default_method(fit: FitRecord, has_run: Collection[str]) -> str:
    """The one that holds after selection, if the fit has it. After a search neither does."""
    return EVERY_CANDIDATE if EVERY_CANDIDATE in has_run and not fit.spec.discovers else "sandwich"


def sensitivity(request: Request, settings: Settings) -> Json:
    """For the estimates and intervals of the one method in the request's options."""
    fit, (method,) = request.fit, request.options.methods
    inference = infer(method, request)
    for code, text in caveats.from_json(inference):
        warn(code, text)
    _warn_of_scope(request, method)
    given = [*inference["summaries"], *inference["terms"]]
    if form := find_recipe(fit.spec).linear_form(fit.spec):
        found = _bounds(request, form, settings, given)
    else:
        found = _e_values(fit, settings, [*given, *_profiles_as_ratios(request, given)])
        if settings.rare_outcome:
            _doubt_rarity(request.problem)
    rows = [dict.fromkeys(COLUMNS, math.nan) | row for row in found.pop("rows")]
    return {
        "analysis": "bounds" if form else "e-values",
        "method": method,
        "level": request.options.level,
        "rows": rows,
        "lead": _lead(fit, rows),
        "bounds": None,
        "benchmark": None,
        "rare_outcome": settings.rare_outcome,
        "negative_control": None,
    } | found


def _warn_of_scope(request: Request, method: str) -> None:
    fit = request.fit
    has_candidates = any(target.modifier for target in fit.targets)
    if fit.spec.discovers or (request.was_selected and has_candidates and method == "sandwich"):
        warn(
            "sensitivity-after-selection",
            "The sensitivity analysis takes the modifiers as if they had been chosen beforehand. "
            "The same data chose them, so they look more robust than they are.",
        )


def _lead(fit: FitRecord, rows: Sequence[Json]) -> str:
    """The average that the report's finding gives, if it could be analysed; else the first row."""
    n_subjects = fit.data.n_subjects
    unsure = tuple(one.name for one in fit.population if one.rests_on_few(n_subjects))
    sure = tuple(one.name for one in fit.population if not one.rests_on_few(n_subjects))
    names = [
        row["term"]
        for row in rows
        if np.isfinite([row["robustness_value"], row["e_value"]]).any()
        and not row["term"].startswith(unsure)
    ]
    ranked = [*(name for name in names if name.startswith(sure)), *names, rows[0]["term"]]
    return str(ranked[0])


def _e_values(fit: FitRecord, settings: Settings, given: Sequence[Json]) -> Json:
    ratios = {target.name: target for target in ratio_targets(fit)}
    of_population = tuple(effect.name for effect in fit.population)
    slopes = {target.weights.tobytes() for target in fit.targets if target.modifier}
    rows = []
    for row in given:
        name = row["term"]
        if (
            name in ratios
            or (row["scale"] == "log" and name.startswith(of_population))
            or row.get("is_profile")
        ):
            is_modifier = name in ratios and ratios[name].weights.tobytes() in slopes
            own = e_value_columns(row, kind_of(name, fit), settings.rare_outcome, is_modifier)
            rows.append({key: row[key] for key in FROM_INFERENCE} | own)
    return {"rows": rows}


def _profiles_as_ratios(request: Request, given: Sequence[Json]) -> list[Json]:
    """A profile's row is the log of a ratio of two treatments. A contrast's need not be."""
    options = request.options.model_copy(update={"contrasts": {}})
    names = {target.name for target in user_targets(options, request.fit)}
    kind = request.fit.spec.ratio
    return [
        row
        | {key: math.exp(row[key]) for key in ("estimate", "lower", "upper")}
        | {"term": f"{row['term']} ({kind})", "is_profile": True}
        for row in given
        if kind and row["term"] in names
    ]


def _doubt_rarity(problem: Problem) -> None:
    share = problem.sample.total(_subjects_with_events) / problem.sample.n_subjects
    if share > RARE and "trials" not in problem.summary.columns and problem.spec.needs.trials == 1:
        warn(
            "outcome-not-rare",
            f"{share:.0%} of the subjects have the event, so an odds or a hazard ratio is further "
            "from 1 than the risk ratio, and its E-value is too large. Leave out rare_outcome.",
        )


def _subjects_with_events(block: Block) -> int:
    return count_subjects(block.outcome > 0, block.starts)


def _bounds(request: Request, form: LinearForm, settings: Settings, given: Sequence[Json]) -> Json:
    scales = _scales(request, form, {row["term"] for row in given})
    gains: dict[str, Gain] = {}
    if settings.benchmark:
        gains = benchmark_gains(request.problem, request.fit, form, settings.benchmark)
        # A multiple that is too large is refused with one that suits every row.
        _strength(settings, Gain(*np.max(list(gains.values()), axis=0)))
    rows, every = [], {}
    for row in given:
        name, own = row["term"], {key: row[key] for key in FROM_INFERENCE}
        gain = _gain_for(name, gains, request.fit.data.treatment.column)
        if name in scales:
            every[name] = bounds = _row_bounds(row, scales[name])
            own |= _bound_columns(bounds, _strength(settings, gain), gain)
        rows.append(own)
    if POPULATION_EFFECT not in every and request.fit.population:
        warn(
            "no-population-bounds",
            f"The {POPULATION_EFFECT} has no bounds, because a few very unlikely treatments make "
            "the variance of its weights too unsure. Those of the other rows stand.",
        )
    return {"rows": rows, "bounds": every, "benchmark": _benchmark(settings, gains)}


def _scales(request: Request, form: LinearForm, names: Collection[str]) -> dict[str, Scale]:
    """Each in the model that its estimate comes from. A modifier that was set aside has none."""
    fit, system = request.fit, request.system
    targets = [t for t in (*fit.targets, *user_targets(request.options, fit)) if t.name in names]
    model = system
    if request.options.methods == (EVERY_CANDIDATE,):
        model = system.refit(np.ones_like(system.active))
    targets = [t for t in targets if t.weights[model.active[: model.n_effects]].any()]
    found = model_scales(model, form, weight_matrix(targets))
    scales = {target.name: scale for target, scale in zip(targets, found, strict=True)}
    if fit.population and (population := population_scale(system, form)):
        scales[POPULATION_EFFECT] = population
    return scales


def _row_bounds(row: Json, scale: Scale) -> Bounds:
    """With the method's own standard error and quantile, and so its small-sample corrections."""
    critical = (row["upper"] - row["estimate"]) / row["std_error"]
    return Bounds(
        row["estimate"], row["std_error"], critical, scale.value, scale.error, scale.correlation
    )


def _gain_for(name: str, gains: Mapping[str, Gain], treatment: str) -> Gain | None:
    """An average has its own. A term takes its arm's average's, or else the largest."""
    for average, gain in gains.items():
        arm = average.removeprefix(f"{AVERAGE_EFFECT} ")
        if name == average or name.startswith(treatment + arm):
            return gain
    of_model = [gain for average, gain in gains.items() if average != POPULATION_EFFECT]
    return Gain(*np.max(of_model, axis=0)) if of_model else None


def _strength(settings: Settings, gain: Gain | None) -> Strength:
    """A share is NaN if it was to come from a benchmark that gains nothing."""
    usual = gain.times(settings.multiple) if gain else Strength(USUAL_SHARE, USUAL_SHARE)
    given = (settings.outcome_share, settings.treatment_share)
    strength = Strength(*(b if a is None else a for a, b in zip(given, usual, strict=True)))
    if gain and (largest := np.nan_to_num(strength).max()) >= 1:
        role = "outcome" if strength.outcome_share >= 1 else "treatment"
        raise InputError(
            f"No confounder can be {settings.multiple:g} times as strong as "
            f"{some(settings.benchmark)}: it would explain {largest:.0%} of what is left of "
            f"the {role}'s variance.",
            f"Give a multiple below {_rounded_down(gain.most()):g}.",
        )
    return strength


def _rounded_down(value: float) -> float:
    """To two significant digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return math.floor(value / unit) * unit


def _bound_columns(bounds: Bounds, strength: Strength, gain: Gain | None) -> Json:
    factor = strength.factor
    return strength._asdict() | {
        "robustness_value": equal_share(bounds.factor_to_zero),
        "robustness_value_interval": equal_share(bounds.factor_to_doubt),
        "bound_lower": bounds.bound(factor, -1),
        "bound_upper": bounds.bound(factor, 1),
        "interval_lower": bounds.limit(factor, -1),
        "interval_upper": bounds.limit(factor, 1),
        "benchmark_multiple": bounds.multiple_to_zero(gain) if gain else math.nan,
        "bias_scale": bounds.bias_scale,
    }


def _benchmark(settings: Settings, gains: Mapping[str, Gain]) -> Json | None:
    """For each average, the covariates' gains, and the bounds' shares as multiples of those."""
    if not gains:
        return None
    rows = []
    for name, gain in gains.items():
        outcome, treatment = gain.multiples(_strength(settings, gain))
        multiples = {"outcome_multiple": outcome, "treatment_multiple": treatment}
        rows.append({"term": name} | gain._asdict() | multiples)
    return {"covariates": settings.benchmark, "gains": rows}
