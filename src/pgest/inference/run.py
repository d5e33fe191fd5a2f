"""The table of inference methods, and the way from a method's region to its rows."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from pgest.arrays import Json
from pgest.errors import InputError, some
from pgest.inference.base import Answer, Request
from pgest.inference.bootstrap import bootstrap
from pgest.inference.contrasts import user_targets
from pgest.inference.decorrelation import by_dantzig, by_lasso
from pgest.inference.hypotheses import adjust, joint_test
from pgest.inference.onestep import onestep
from pgest.inference.regions import Band, Draws, Region
from pgest.inference.sandwich import sandwich
from pgest.inference.simultaneous import simultaneous
from pgest.inference.upos import upos
from pgest.models.base import Model
from pgest.models.targets import Comparison, Target, weight_matrix

METHODS: dict[str, Callable[[Request], Answer]] = {
    "sandwich": sandwich,
    "upos": upos,
    "onestep-full": partial(onestep, None),
    "onestep-lasso": partial(onestep, by_lasso),
    "onestep-dantzig": partial(onestep, by_dantzig),
    "simultaneous": simultaneous,
    "bootstrap": bootstrap,
}
WITHOUT_JOINT_TEST = ("sandwich", "bootstrap")
TAIL_DRAWS = 10


def require_method(method: str, model: Model, name: str) -> None:
    if method not in model.methods:
        raise InputError(
            f"The inference method '{method}' does not apply to model: {name}.",
            f"Use one of: {', '.join(model.methods)}.",
        )


def infer(
    method: str, request: Request, targets: Sequence[Target], comparisons: Sequence[Comparison]
) -> Json:
    """The content of inference-METHOD.json. Its `terms` are the rows of the CSV file."""
    options, warnings = request.options, request.warnings
    require_method(method, request.model, request.problem.spec.model)
    own = user_targets(options, targets, comparisons, request.problem.summary)
    answer = METHODS[method](request)
    if "draws" in answer.settings and options.draws * (1 - options.level) < TAIL_DRAWS - 1e-6:
        warnings.append(
            f"{options.draws:,} draws leave fewer than {TAIL_DRAWS} beyond the level of "
            f"{options.level:g}, so the intervals depend on the seed. Raise draws."
        )
    if not answer.covers_dropped_terms:
        _warn_of_dropped_terms(method, own, targets, warnings)
    every = [*targets, *own]
    rows = _rows(answer.region, every, options.adjust)
    dropped_too = answer.covers_dropped_terms and options.terms == "all"
    shown = [pair for pair in zip(every, rows, strict=True) if pair[0].selected or dropped_too]
    joint = None
    if method not in WITHOUT_JOINT_TEST:
        joint = joint_test(request.system, options.variance, warnings)
    return {
        "method": method,
        "level": options.level,
        **answer.settings,
        "adjust": options.adjust,
        "meaning": answer.meaning,
        "warnings": warnings,
        "terms": [row for target, row in shown if target.kind != "summary"],
        "summaries": [row for target, row in shown if target.kind == "summary"],
        "joint_test": joint,
        "variances": {
            name: _rows(region, [target for target in every if target.selected], "none")
            for name, region in answer.others.items()
        },
        "contrasts": options.contrasts,
        "profiles": options.profiles,
        "region": answer.region.to_json(),
    }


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


def _warn_of_dropped_terms(
    method: str, own: Sequence[Target], targets: Sequence[Target], warnings: list[str]
) -> None:
    dropped = [t for t in targets if t.kind == "term" and not t.selected]
    main = targets[0].weights
    for target in own:
        # A combination leans on a modifier unless that stays at zero, or at its mean.
        at_zero = np.isclose(target.weights, main * (target.weights[0] / main[0] if main[0] else 0))
        leans = ~at_zero & (target.weights != 0)
        if names := [t.name for t in dropped if t.weights[leans].any()]:
            warnings.append(
                f"'{target.name}' involves {some(names)}, which was not selected and which "
                f"{method} takes to be exactly 0. List it in keep, or use a one-step method."
            )
