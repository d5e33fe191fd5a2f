"""The table of inference methods, and the way from a method's region to its rows."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pgest import caveats
from pgest.arrays import Json
from pgest.caveats import warn
from pgest.data import DataSummary
from pgest.engine.targets import Target, as_ratios, set_aside_terms, weight_matrix
from pgest.errors import some
from pgest.inference.base import Answer, Request
from pgest.inference.bootstrap import bootstrap
from pgest.inference.contrasts import user_targets
from pgest.inference.decorrelation import by_dantzig, by_lasso
from pgest.inference.hypotheses import adjust, joint_test
from pgest.inference.onestep import onestep, simultaneous
from pgest.inference.regions import Band, Box, Draws, Normal, Region
from pgest.inference.sandwich import sandwich
from pgest.inference.split import held_out, split
from pgest.inference.support import ENOUGH, FEW, TOO_FEW, Support
from pgest.inference.upos import upos

METHODS: dict[str, Callable[[Request], Answer]] = {
    "sandwich": sandwich,
    "upos": upos,
    "onestep-full": partial(onestep, None),
    "onestep-lasso": partial(onestep, by_lasso),
    "onestep-dantzig": partial(onestep, by_dantzig),
    "simultaneous": simultaneous,
    "bootstrap": bootstrap,
    "split": split,
}
WITHOUT_JOINT_TEST = ("sandwich", "bootstrap")
TAIL_DRAWS = 10


def infer(method: str, request: Request) -> Json:
    """The content of inference-METHOD.json. Its `terms` are the rows of the CSV file."""
    with caveats.collected() as warnings:
        document = _document(method, request)
    return document | caveats.to_json(warnings)


def _document(method: str, request: Request) -> Json:
    is_searched = request.fit.spec.discovers and method != "split"
    if method == "split":
        request = held_out(request)
    options, targets = request.options, request.targets
    own = user_targets(options, request.fit)
    every = [*targets, *own]
    request = replace(request, targets=every)
    answer = METHODS[method](request)
    if "draws" in answer.settings and options.draws * (1 - options.level) < TAIL_DRAWS - 1e-6:
        warn(
            "few-draws",
            f"{options.draws:,} draws leave fewer than {TAIL_DRAWS} beyond the level of "
            f"{options.level:g}, so the intervals depend on the seed. Raise draws.",
        )
    if not answer.covers_dropped_terms:
        _warn_of_dropped_terms(method, own, targets)
    rows = _rows(answer.region, every, options.adjust)
    dropped_too = answer.covers_dropped_terms and options.terms == "all"
    shown = [pair for pair in zip(every, rows, strict=True) if pair[0].selected or dropped_too]
    curves = [row for target, row in shown if target.kind == "curve"]
    shown = [(target, row) for target, row in shown if target.kind != "curve"]
    joint = None
    if method not in WITHOUT_JOINT_TEST:
        joint = joint_test(request.system, options)
    meaning = answer.meaning
    if answer.region.biases is not None:
        meaning += " An earlier stage's are widened for any near tie between later treatments."
    if is_searched:
        meaning = _not_covering_search(method, joint is not None)
    terms = [row for target, row in shown if target.kind != "summary"]
    if dropped_too:
        terms += _set_aside_rows(request.problem.summary, list(rows[0]))
    summaries = [row for target, row in shown if target.kind == "summary"]
    own_rows = _population_rows(request, summaries)
    summaries += [dict.fromkeys(rows[0]) | row for row in own_rows]
    subjects = _judge_support(answer.region, [target for target, _ in shown])
    return {
        "method": method,
        "estimand": request.fit.estimand or None,
        "level": options.level,
        **answer.settings,
        "adjust": options.adjust,
        "meaning": meaning,
        "covers_search": not is_searched if request.fit.spec.discovers else None,
        "terms": terms,
        "summaries": summaries,
        **({"curves": curves} if curves else {}),
        "effective_subjects": subjects,
        "joint_test": joint,
        "variances": {
            name: _rows(region, [target for target, _ in shown if target.selected], "none")
            for name, region in answer.others.items()
        },
        "contrasts": options.contrasts,
        "profiles": options.profiles,
        "region": answer.region.to_json(),
    }


def _not_covering_search(method: str, with_joint_test: bool) -> str:
    what = "intervals and the joint test" if with_joint_test else "intervals"
    said = (
        f"The {method} {what} do not cover the search for the modifiers' shapes: the same data "
        "chose those from very many, so the evidence looks stronger than it is. To publish, "
        "use split."
    )
    if method != "sandwich":  # which every fit has, for its estimates
        warn("search-not-covered", said)
    return said


def _rows(region: Region, targets: Sequence[Target], adjustment: str) -> list[Json]:
    weights = weight_matrix(targets)
    found = region.intervals(weights)
    family = np.array([target.modifier is not None for target in targets])
    adjusted = np.full(len(targets), np.nan)
    adjusted[family] = adjust(found.p_value[family], "none" if type(region) is Band else adjustment)
    rows = []
    for j, target in enumerate(targets):
        row = {
            "term": target.name,
            "estimate": target.transform(found.estimate[j]),
            "std_error": float(found.std_error[j]),
            "lower": target.transform(found.lower[j]),
            "upper": target.transform(found.upper[j]),
            "p_value": float(found.p_value[j]) if target.tested else np.nan,
            "selected": target.selected,
            "p_adjusted": float(adjusted[j]),
            "scale": {"identity": "identity", "exp": "log", "expit": "logit"}[target.scale],
        }
        if isinstance(region, Draws):
            share = np.mean(region.draws @ weights[j] != 0) if family[j] else np.nan
            row["selection_frequency"] = float(share)
        rows.append(row)
    return rows


def _population_rows(request: Request, averages: list[Json]) -> list[Json]:
    """The same under every method, but one that few inform needs an interval for its average."""
    ratio, level = request.problem.spec.ratio, request.options.level
    rows = []
    for effect, average in zip(request.fit.population, averages, strict=False):
        lacking = np.isnan(average["lower"]) and effect.subjects < ENOUGH
        one = np.ones((1, 1))
        subjects, leverage = (
            (1, 1) if lacking else (effect.subjects, 1 / max(effect.subjects, TOO_FEW))
        )
        support = Support(one, one[0] * subjects, one[0] * leverage, one, uses_t=True)
        region = Normal(one[0] * effect.estimate, level, one * effect.std_error**2, support=support)
        target = Target(effect.name, one[0], "summary")
        rows += _rows(region, [target, *as_ratios([target], ratio)], "none")
    return rows


def _set_aside_rows(summary: DataSummary, keys: list[str]) -> list[Json]:
    """A candidate that was set aside keeps its row, with no number in it."""
    empty = dict.fromkeys(keys) | {"selected": False, "scale": "identity"}
    return [empty | {"term": name} for name in set_aside_terms(summary)]


def _judge_support(region: Region, targets: Sequence[Target]) -> Json:
    """The effective number of subjects for each target that has fewer than ENOUGH."""
    informed = region.informed(weight_matrix(targets))
    counts = informed.subjects.tolist()
    subjects = {t.name: n for t, n in zip(targets, counts, strict=True) if np.isfinite(n)}
    if lacking := [t.name for t, on in zip(targets, informed.lacking, strict=True) if on]:
        warn(
            "no-interval",
            f"Too few subjects inform {some(lacking)} for an interval or a p-value. Merge rare "
            "categories, or use fewer modifiers.",
        )
    uses_t = isinstance(region, Normal) and region.support and region.support.uses_t
    weak = [f"{name} ({n:.0f})" for name, n in subjects.items() if n < FEW and name not in lacking]
    if weak and not uses_t and not isinstance(region, Box):
        warn(
            "narrow-intervals",
            f"In effect few subjects inform {some(weak)}, and these intervals do not allow for "
            "that. A new fit's sandwich and one-step intervals do, with small_sample: auto.",
        )
    return subjects


def _warn_of_dropped_terms(method: str, own: Sequence[Target], targets: Sequence[Target]) -> None:
    dropped = [t for t in targets if t.kind == "term" and not t.selected]
    mains = [t.weights for t in targets if t.kind == "term" and not t.modifier and t.tested]
    for target in own:
        # A combination leans on a modifier unless that stays at zero, or at its mean.
        at_zero = np.zeros(len(target.weights))
        for main in mains or [targets[0].weights]:
            if not at_zero[main != 0].any():
                first = np.flatnonzero(main)[0]
                at_zero += main * target.weights[first] / main[first]
        leans = ~np.isclose(target.weights, at_zero) & (target.weights != 0)
        if names := [t.name for t in dropped if t.weights[leans].any()]:
            warn(
                "contrast-of-dropped-term",
                f"'{target.name}' involves {some(names)}, which was not selected and which "
                f"{method} takes to be exactly 0. List it in keep, or use a one-step method.",
            )
