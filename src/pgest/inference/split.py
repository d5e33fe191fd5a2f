"""Sample splitting: some subjects choose the model, and the others estimate it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from pgest.arrays import Json
from pgest.caveats import attempt, warn
from pgest.data.new_rows import profile_keys
from pgest.engine.halves import choose_among, estimate_among
from pgest.engine.record import FitRecord
from pgest.engine.targets import Comparison
from pgest.errors import EstimationError, InputError
from pgest.inference.base import Answer, Request
from pgest.inference.contrasts import user_targets
from pgest.inference.sandwich import sandwich
from pgest.spec.sections import Inference

STREAM = 2  # of the seed's random numbers, so that the parts are unrelated to any folds


def held_out(request: Request) -> Request:
    """The request for the model that a share of the subjects chose, on the other subjects."""
    whole, fit, options = request.problem, request.fit, request.options
    n = whole.sample.n_subjects
    chooses = np.random.default_rng([request.seed, STREAM, n]).permutation(n) < options.share * n
    with _among("choose the model", int(chooses.sum())):
        chosen = choose_among(whole, fit.spec, chooses)
    prefix = "Among the subjects who estimate it: "
    with _among("estimate the model", int((~chooses).sum())), attempt(prefix):
        fitted = estimate_among(whole, fit.spec, chosen, ~chooses)
    solution, estimate = fitted.solution, fitted.estimate
    if lost := [term for term in chosen.estimate.selected if term not in estimate.selected]:
        warn("no-interval", f"The subjects who estimate the model do not inform {', '.join(lost)}.")
    untreated, treated, *_ = whole.sample.arms
    own = replace(
        fit,
        data=solution.problem.summary,
        effects=estimate.effects,
        targets=estimate.targets,
        comparisons=list(estimate.comparisons or [Comparison(treated, untreated)]),
        selected=estimate.selected,
        stages=list(estimate.stages),
    )
    options = _within(options, own, fit)
    return Request(
        solution.problem, own, lambda: solution.system, False, options, request.seed, own.targets
    )


def split(request: Request) -> Answer:
    """The sandwich, on a request from `held_out`."""
    answer, fit = sandwich(request), request.fit
    estimating = request.problem.sample.n_subjects
    choosing = fit.document["n_subjects"] - estimating
    meaning = (
        f"{choosing:,} subjects chose these terms, and the other {estimating:,} estimate them, so "
        "each interval holds however they were chosen. They can differ from the whole fit's terms. "
        "A coefficient is that of the closest model in these terms alone."
    )
    model: Json = {
        "selected": fit.selected,
        "modifiers": fit.data.designs["modifiers"],
        "set_aside": fit.data.set_aside,
        "targets": [target.to_json() for target in request.targets],
        "comparisons": fit.comparisons,
        "stages": fit.stages,
    }
    settings = {
        "seed": request.seed,
        "share": request.options.share,
        "n_choosing": choosing,
        "n_estimating": estimating,
        "model": model,
    }
    return replace(answer, meaning=meaning, settings=answer.settings | settings)


@contextmanager
def _among(job: str, count: int) -> Iterator[None]:
    try:
        yield
    except EstimationError as error:
        raise EstimationError(
            f"The {count:,} subjects who are to {job} cannot be fitted. {error.cause}",
            f"{error.remedy} Or change inference.share.",
        ) from None


def _within(options: Inference, own: FitRecord, whole: FitRecord) -> Inference:
    """The contrasts and profiles that the chosen model can give. A mistyped one is an error."""
    contrasts, profiles = {}, {}
    for name, contrast in options.contrasts.items():
        one = options.model_copy(update={"contrasts": {name: contrast}, "profiles": {}})
        if _can_give(name, one, one, own, whole):
            contrasts[name] = contrast
    for name, values in options.profiles.items():
        one = options.model_copy(update={"contrasts": {}, "profiles": {name: values}})
        user_targets(one, whole)
        used = {key: values[key] for key in profile_keys(own.data, "modifiers", values)}
        if _can_give(name, one.model_copy(update={"profiles": {name: used}}), one, own, whole):
            profiles[name] = used
    return options.model_copy(update={"contrasts": contrasts, "profiles": profiles})


def _can_give(
    name: str, asked: Inference, given: Inference, own: FitRecord, whole: FitRecord
) -> bool:
    try:
        user_targets(asked, own)
    except InputError as error:
        user_targets(given, whole)
        warn(
            "contrast-of-dropped-term",
            f"'{name}' is not given by split, whose subjects chose other terms. {error.cause}",
        )
        return False
    return True
