"""A methods paragraph for a paper, written from what was run, and the works that it cites."""

from collections.abc import Callable

from pgest.arrays import Json
from pgest.errors import some
from pgest.report.layout import counted, percent
from pgest.results.record import Results

WORKS = {
    "[estimation]": "Jaman A, Wang G, Ertefaie A, Bally M, Lévesque R, Platt RW, Schnitzer ME. "
    "Penalized G-estimation for effect modifier selection in a structural nested mean model for "
    "repeated outcomes.",
    "[inference]": "Jaman A, Ertefaie A, Bally M, Lévesque R, Platt RW, Schnitzer ME. Valid "
    "post-selection inference for penalized G-estimation with longitudinal observational data.",
    "[rules]": "Bian Z, Moodie EEM, Shortreed SM, Lambert SD, Bhatnagar S. Variable selection for "
    "individualized treatment rules with discrete outcomes.",
    "[criteria]": "Ninomiya Y. Information criteria for sparse methods in causal inference.",
    "[variance]": "Lok JJ. How estimating nuisance parameters can reduce the variance (with "
    "consistent variance estimation). 2022.",
}
CRITERIA = {
    "dric": "a doubly robust information criterion",
    "wald": "a penalized Wald statistic, followed by an unpenalized refit",
    "ipcp": "IPCp",
    "ipic": "IPIC",
    "aic": "the AIC",
    "qicw": "QICw",
    "bic": "a criterion that charges (log n)/2 times the estimated optimism",
}
NAMES_SAID = 15


def methods_paragraph(results: Results) -> tuple[str, list[str]]:
    """The paragraph, with numbered citations, and the works in the order of their numbers."""
    fit = results.fit
    parts = [MODELS[fit["model"]](fit["spec"]), *_nuisance(fit), *_selection(results)]
    parts += [_intervals(found) for found in results.inference.values()]
    cited = list(dict.fromkeys(work for _, work in parts if work))
    sentences = [
        f"{text} [{cited.index(work) + 1}]." if work else f"{text}." for text, work in parts
    ]
    closing = (
        f"The analysis used pgest {fit['versions']['pgest']}, with seed {fit['spec']['seed']}."
    )
    return " ".join([_sample(fit), *sentences, closing]), [WORKS[work] for work in cited]


def _sample(fit: Json) -> str:
    data = fit["data"]
    rows = f" ({counted(data['n_rows'], 'observation')})" * (data["n_rows"] > data["n_subjects"])
    dropped = sum(data["dropped"].values())
    return (
        f"We estimated the effect of {data['treatment']['column']} on {data['outcome']} in "
        f"{counted(data['n_subjects'], 'subject')}{rows}"
        f"{f''', after excluding {counted(dropped, 'row')}''' * bool(dropped)}, assuming no "
        "unmeasured confounding."
    )


def _snmm(spec: Json) -> tuple[str, str]:
    weighting = " and sequential weighting" * (spec["weighting"] == "sequential")
    return (
        "We fitted a structural nested mean model by doubly robust G-estimation, with an "
        f"{spec['correlation'].replace('ar1', 'AR(1)')} working correlation{weighting}",
        "[estimation]",
    )


def _rule(spec: Json) -> tuple[str, str]:
    how = (
        "A-learning"
        if (spec["penalty"], spec["initial"]) == ("none", "a-learning")
        else "a doubly robust weighted GLM"
    )
    extras = f", with {spec['exposure']} as the exposure" * bool(spec["exposure"])
    extras += ", with the weights rescaled to be bounded" * (spec["count_weights"] == "bounded")
    return f"We estimated a treatment rule by {how} ({spec['family']} family){extras}", "[rules]"


def _sparse_ipw(spec: Json) -> tuple[str, str]:
    how = {
        "ipw": "least squares on the inverse-probability-weighted outcome",
        "likelihood": "inverse-probability-weighted likelihood",
        "doubly-robust": "doubly robust likelihood",
    }[spec["estimator"]]
    return f"We fitted a {spec['family']} model of the effect by {how}", "[criteria]"


def _msm(spec: Json) -> tuple[str, str]:
    weights = "stabilised " * spec["stabilize"] + "inverse probability of treatment weights"
    if spec["truncate"]:
        weights += f", truncated at the outer {percent(spec['truncate'])} on each side"
    forms = {"current": " of the current treatment", "ever": " of having ever been treated"}
    model = f"{spec['family']} marginal structural model{forms.get(spec.get('effect_of', ''), '')}"
    return f"We fitted a {model} with {weights}", "[variance]"


def _initiation(spec: Json) -> tuple[str, str]:
    horizon = f", up to {spec['horizon']:g} units of time" if spec["horizon"] else ""
    return (
        f"We fitted a coarse structural nested mean model by {spec['estimator'].replace('-', ' ')} "
        "G-estimation, as intention to treat, in which the effect is a polynomial of degree "
        f"{spec['degree']} in the start time, times the duration{horizon}",
        "[variance]",
    )


MODELS: dict[str, Callable[[Json], tuple[str, str]]] = {
    "snmm": _snmm,
    "rule": _rule,
    "sparse-ipw": _sparse_ipw,
    "msm": _msm,
    "initiation": _initiation,
}


def _terms(fit: Json, design: str) -> str:
    return some(fit["data"]["designs"][design]["terms"], NAMES_SAID) or "an intercept alone"


def _nuisance(fit: Json) -> list[tuple[str, str]]:
    spec, said = fit["spec"], ["The probability of treatment was taken as known"]
    if "propensity" in fit["data"]["designs"]:
        kind = "ridge " * (spec["propensity"]["penalty"] == "ridge")
        kind += "multinomial " * (len(fit["data"]["treatment"]["arms"]) > 2)
        among = ""
        if (fit["model"], spec["family"]) == ("rule", "binomial"):
            event = "the event" if fit["state"].get("given") else "no event"
            among = f" among those with {event}" * (spec.get("estimand") != "population")
        terms = _terms(fit, "propensity")
        said = [f"Treatment was modelled{among} by {kind}logistic regression on {terms}"]
        if spec["propensity"].get("history") and fit["data"]["occasions"]["max"] > 1:
            said[0] += ", allowing for the last treatment and the visit"
    if fit["model"] in ("snmm", "rule") or spec.get("estimator") == "doubly-robust":
        said.append(f"The outcome model had {_terms(fit, 'covariates')}")
    if fit["data"]["n_censored"]:
        said.append(
            f"Dropout was weighted for by logistic regression on {_terms(fit, 'censoring')}"
        )
    if spec.get("estimand") == "population":
        said.append("The equations were weighted to the whole population")
    if spec["weights"]:
        said.append(f"Subjects had the sampling weights in {spec['weights']}")
    if spec["availability"]:
        said.append("The effect is that at the times when treatment was available")
    return [(text, "") for text in said]


def _selection(results: Results) -> list[tuple[str, str]]:
    fit, count = results.fit, len(results.tables["path"]["lambda"])
    if not fit["lambda"] and count < 2:
        return []
    spec, terms = fit["spec"], fit["data"]["designs"]
    candidates = len(terms["modifiers"]["terms"]) - len(terms["keep"]["terms"])
    penalty = spec["penalty"].upper() if spec["penalty"] in ("scad", "mcp") else spec["penalty"]
    by = CRITERIA.get(fit["criterion"], f"{spec['folds']}-fold cross-validation over subjects")
    tuning = f"λ was chosen among {count} values by {by}" if count > 1 else "λ was fixed"
    said = [
        f"Modifiers were selected from {counted(candidates, 'candidate')} with the "
        f"{penalty.replace('-', ' ')} penalty; {tuning}"
    ]
    if "value" in fit:
        said.append(f"The rule's value was cross-fitted over {spec['folds']} folds of subjects")
    return [(text, "") for text in said]


def _intervals(found: Json) -> tuple[str, str]:
    method, printed = found["method"], found.get("form") == "printed"
    draws = f"{found.get('draws', 0):,}"
    if method == "sandwich":
        how = f"the {found['variance']} sandwich variance"
        how, work = how + ", which ignores selection" * ("ignore" in found["meaning"]), "[variance]"
    elif method == "upos":
        form = "as published" if printed else "centred at the full model and studentized"
        how, work = (
            f"uniformly valid post-selection inference, {form}, with {draws} multiplier draws",
            "[inference]",
        )
    elif method == "simultaneous":
        how, work = (
            f"a simultaneous max-t band around one-step estimates, with {draws} draws",
            "[inference]",
        )
    elif method == "bootstrap":
        how, work = f"the percentiles of {draws} bootstrap refits on resampled subjects", ""
    else:
        form = (
            "the published variance"
            if printed
            else "the Jacobian in place of the published variance"
        )
        weights = method.removeprefix("onestep-").replace("dantzig", "Dantzig")
        how, work = (
            f"sign-corrected one-step estimates with {weights} weights and {form}",
            "[inference]",
        )
    if found.get("small_sample", "none") != "none":
        how += f", with a {found['small_sample'].replace('df', 'degrees-of-freedom')} correction"
    return f"We made {percent(found['level'])} intervals from {how}", work
