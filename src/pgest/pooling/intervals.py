"""An inference method, run on each imputation and pooled by Rubin's rules."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pgest import caveats
from pgest.arrays import Floats, Json
from pgest.caveats import warn
from pgest.engine.recipe import Fitted
from pgest.engine.record import FitRecord
from pgest.errors import EstimationError, InputError
from pgest.inference.base import Request
from pgest.inference.hypotheses import adjust
from pgest.inference.regions import Normal, Pooled, Region
from pgest.inference.run import infer
from pgest.numerics.distributions import two_sided_p, two_sided_quantile
from pgest.numerics.glm import expit, logit
from pgest.numerics.rubin import information, pooled_covariance, pooled_p_value
from pgest.pooling.fits import Fits, pass_on
from pgest.results.formats import to_plain
from pgest.spec.sections import Inference

POOLED = ("sandwich", "onestep-full", "onestep-lasso", "onestep-dantzig")
Scale = Callable[[Floats], Floats]
LINKS: dict[str, tuple[Scale, Scale]] = {
    "identity": (np.asarray, np.asarray),
    "log": (np.log, np.exp),
    "logit": (logit, expit),
}
MOST_SIMULATION_ERROR = 0.025  # of an estimate's variance


def require_poolable(methods: Sequence[str]) -> None:
    for method in (method for method in methods if method not in POOLED):
        raise InputError(
            f"The intervals of '{method}' are not an estimate and a standard error of one fixed "
            "model, so Rubin's rules cannot pool them over imputations.",
            f"Use one of: {', '.join(POOLED)}. Or set missing: drop.",
        )


def require_not_imputed(fit: FitRecord, command: str) -> None:
    if fit.imputation:
        raise InputError(
            f"{command} would take the imputed values for observed ones, and its results cannot be "
            "pooled by Rubin's rules.",
            "Run it on a fit with missing: drop, or without the incomplete terms.",
        )


def pooled_inference(method: str, pooled: Request, fits: Fits) -> Json:
    """The content of inference-METHOD.json, for a request that has the pooled record."""
    each = [to_plain(infer(method, _own_request(pooled, fitted))) for fitted in fits.each]
    first, options = each[0], pooled.options
    regions = [Region.from_json(one["region"]) for one in each]
    region = _pooled_region(regions, pooled)
    with caveats.collected() as warnings:
        pass_on([caveats.from_json(one) for one in each])
        rows = RowPooler(pooled.fit, region, options)
        found: Json = {
            key: rows([one[key] for one in each])
            for key in ("terms", "summaries", "curves")
            if key in first
        }
        found["variances"] = {
            name: rows([one["variances"][name] for one in each])
            for name in first["variances"]
            if all(name in one["variances"] for one in each)
        }
        _warn_of_few_imputations([*found["terms"], *found["summaries"]], len(each))
        complete_rows = _of_complete_rows(method, pooled, fits.complete_rows)
    said = f"{first['meaning']} They pool {len(each)} imputations by Rubin's rules."
    found |= {"meaning": said, "region": region.to_json(), "complete_rows": complete_rows}
    found |= {
        "imputations": len(each),
        "joint_test": _joint_test([one["joint_test"] for one in each]),
    }
    return {**first, **found, **caveats.to_json(warnings)}


def _own_request(pooled: Request, fitted: Fitted) -> Request:
    solution, estimate, checks = fitted
    own = replace(
        pooled.fit,
        data=solution.problem.summary,
        effects=estimate.effects,
        targets=estimate.targets,
        comparisons=list(estimate.comparisons) or pooled.fit.comparisons,
        stages=list(estimate.stages),
        population=list(checks.population) if pooled.fit.population else [],
    )
    vars(own)["spec"] = pooled.fit.spec  # which need not be read again
    parts: Json = {"problem": solution.problem, "fit": own, "targets": own.targets}
    return replace(pooled, make_system=lambda: solution.system, **parts)


def _pooled_region(regions: Sequence[Region], request: Request) -> Pooled:
    normal = [region for region in regions if isinstance(region, Normal)]
    centers, n = np.array([one.center for one in normal]), request.fit.data.n_subjects
    total, between = pooled_covariance(centers, np.array([one.covariance for one in normal]))
    fitted = sum(target.kind == "term" and target.selected for target in request.fit.targets)
    biases = [one.biases for one in normal if one.biases is not None]
    supports = [one.support for one in normal if one.support]
    return Pooled(
        centers.mean(axis=0),
        normal[0].level,
        total,
        min(one.dof or n - fitted for one in normal),
        between=between,
        imputations=len(normal),
        support=min(supports, key=lambda one: one.subjects.min(), default=None),
        biases=np.mean(biases, axis=0) if biases else None,
    )


class RowPooler:
    """A row is pooled from its own estimates, since an average's weights differ by imputation."""

    def __init__(self, fit: FitRecord, region: Pooled, options: Inference) -> None:
        self._targets, self._region, self._adjust = (
            {t.name: t for t in fit.targets},
            region,
            options.adjust,
        )

    def __call__(self, each: Sequence[list[Json]]) -> list[Json]:
        by_name = [{row["term"]: row for row in rows} for rows in each]
        shared = [name for name in by_name[0] if all(name in rows for rows in by_name)]
        rows = [self._row([own[name] for own in by_name]) for name in shared]
        family = [row for row in rows if getattr(self._targets.get(row["term"]), "modifier", None)]
        p_values = np.array([row["p_value"] for row in family], dtype=float)
        for row, adjusted in zip(family, adjust(p_values, self._adjust), strict=True):
            row["p_adjusted"] = adjusted
        return rows

    def _row(self, each: list[Json]) -> Json:
        first, region, count = each[0], self._region, len(each)
        link, back = LINKS[first["scale"]]
        estimates = link(np.array([row["estimate"] for row in each], dtype=float))
        errors = np.array([row["std_error"] for row in each], dtype=float)
        estimate, between = estimates.mean(), (1 + 1 / count) * estimates.var(ddof=1, keepdims=True)
        total, complete = (errors**2).mean() + between, np.array([region.dof], dtype=float)
        least, most = region.bias_range(np.zeros((1, len(region.center))))
        if target := self._targets.get(first["term"]):
            least, most = region.bias_range(target.weights[None])
            if region.support and region.support.uses_t:
                complete = np.minimum(complete, region.informed(target.weights[None]).dofs)
        if not np.isfinite(total[0]):
            lacking = dict.fromkeys(("std_error", "lower", "upper", "p_value", "fmi", "df"))
            return first | {"estimate": float(back(estimate))} | lacking
        dofs, missing = information(between, total, count, complete)
        error = np.sqrt(total)
        half = error * two_sided_quantile(region.level, float(dofs[0]))
        p_value = two_sided_p(
            (estimate - np.clip(estimate, least, most)) / np.where(error > 0, error, np.nan), dofs
        )
        return first | {
            "estimate": float(back(estimate)),
            "std_error": float(error[0]),
            "lower": float(back(estimate - half - most)[0]),
            "upper": float(back(estimate + half - least)[0]),
            "p_value": None if first["p_value"] is None else float(p_value[0]),
            "fmi": float(missing[0]),
            "df": float(dofs[0]),
        }


def _joint_test(each: Sequence[Json | None]) -> Json | None:
    tests = [test for test in each if test]
    if len(tests) < len(each):
        return None
    p_value = pooled_p_value(np.array([test["p_value"] for test in tests]), tests[0]["df"])
    mean = float(np.mean([test["statistic"] for test in tests]))
    return tests[0] | {"statistic": mean, "p_value": p_value, "reference": "pooled"}


def _of_complete_rows(method: str, pooled: Request, fitted: Fitted | None) -> list[Json]:
    """The same model's rows, from the rows of the data that lack nothing."""
    if fitted is None:
        return []
    options = pooled.options.model_copy(update={"contrasts": {}, "profiles": {}})
    try:
        found = infer(method, _own_request(replace(pooled, options=options), fitted))
    except EstimationError as error:
        warn("no-complete-cases", f"The complete rows alone give no intervals. {error.cause}")
        return []
    return [*found["terms"], *found["summaries"]]


def _warn_of_few_imputations(rows: list[Json], count: int) -> None:
    worst = max((row for row in rows if row["fmi"]), key=lambda row: row["fmi"], default=None)
    if worst and worst["fmi"] > MOST_SIMULATION_ERROR * count:
        share = max(round(worst["fmi"], 1), 0.1)  # so that every method says the same
        warn(
            "few-imputations",
            f"About {share:.0%} of the information on {worst['term']} is missing, so its estimate "
            f"depends on the draws. Some {100 * share:.0f} imputations would settle it.",
        )
