"""A methods paragraph for a paper, written from what was run, and the works that it cites."""

from pgest.arrays import Json
from pgest.engine.record import FitRecord
from pgest.engine.wording import LOK, penalty_name
from pgest.errors import some
from pgest.report.layout import counted, percent
from pgest.report.missing import imputation_sentences
from pgest.report.names import Names
from pgest.results.contents import Results
from pgest.spec.base import PenalizedSpec

INFERENCE = (
    "Jaman A, Ertefaie A, Bally M, Lévesque R, Platt RW, Schnitzer ME. Valid post-selection "
    "inference for penalized G-estimation with longitudinal observational data."
)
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
    parts = [(Names(fit).wording.method, fit.wording.source), *imputation_sentences(fit)]
    parts += [
        (text, "")
        for text in (*_nuisance(fit), *_learners(fit), *_search(fit), *_selection(results))
    ]
    parts += [_intervals(found, results.was_selected) for found in results.inference.values()]
    cited = list(dict.fromkeys(work for _, work in parts if work))
    sentences = [
        f"{text} [{cited.index(work) + 1}]." if work else f"{text}." for text, work in parts
    ]
    closing = f"The analysis used pgest {fit.version}, with seed {fit.spec.seed}."
    return " ".join([_sample(fit), *sentences, closing]), cited


def _sample(fit: FitRecord) -> str:
    data, names = fit.data, Names(fit)
    said = f"We estimated the effect of {names.treatment} on {names.measured_outcome} in "
    said += counted(data.n_subjects, "subject")
    if data.is_panel:
        said += f" ({counted(data.n_rows, 'observation')})"
    if dropped := sum(data.dropped.values()):
        said += f", after excluding {counted(dropped, 'row')}"
    return f"{said}, assuming no unmeasured confounding."


def _terms(fit: FitRecord, design: str) -> str:
    terms = Names(fit).terms(fit.data.designs[design]["terms"])
    return some(terms, NAMES_SAID) or "an intercept alone"


def _treatment_and_outcome(fit: FitRecord) -> list[str]:
    spec, said = fit.spec, ["The probability of treatment was taken as known"]
    if "propensity" in fit.data.designs:
        kind = "multinomial logistic" if len(fit.data.treatment.arms) > 2 else "logistic"
        if fit.data.treatment.dose:
            kind = "linear"
        if spec.propensity.penalty == "ridge":
            kind = f"ridge {kind}"
        among = f" among {fit.wording.propensity_rows}" if fit.wording.propensity_rows else ""
        said = [
            f"Treatment was modelled{among} by {kind} regression on {_terms(fit, 'propensity')}"
        ]
        if spec.propensity.history and fit.data.is_panel:
            said[0] += ", allowing for the last treatment and the visit"
    if fit.wording.has_outcome_model:
        said.append(f"The outcome model had {_terms(fit, 'covariates')}")
    return said


def _nuisance(fit: FitRecord) -> list[str]:
    spec, said = fit.spec, list(fit.wording.stage_models) or _treatment_and_outcome(fit)
    if fit.data.n_censored:
        said.append(
            f"Dropout was weighted for by logistic regression on {_terms(fit, 'censoring')}"
        )
    if fit.stored_spec.get("estimand") == "population":
        said.append("The equations were weighted to the whole population")
    if spec.weights:
        said.append(f"Subjects had the sampling weights in {spec.weights}")
    if spec.availability and not spec.needs.whole_histories:
        said.append("The effect is that at the times when treatment was available")
    return said


def _learners(fit: FitRecord) -> list[str]:
    own = "penalized splines and boosted trees"
    used = [
        f"the {one['model']} by {own if one['learner'] == 'flexible' else one['learner']}"
        for one in fit.learners
        if one["used"]
    ]
    if used:
        how = "A learned term is a prediction, by 5-fold cross-fitting over subjects"
        return [f"{how}, of {', and of '.join(used)}"]
    if fit.learners:
        return ["Machine learning did not improve on those models, and was not used"]
    return []


def _search(fit: FitRecord) -> list[str]:
    if not fit.spec.discovers:
        return []
    found = some(Names(fit).terms(fit.discovered), NAMES_SAID) or "none"
    return [
        "Thresholds, bends, sets of levels and products of the candidates were searched stepwise "
        f"by robust score tests, which found {found}"
    ]


def _selection(results: Results) -> list[str]:
    fit, count = results.fit, len(results.tables["path"]["lambda"])
    if not results.was_selected:
        return []
    assert isinstance(fit.spec, PenalizedSpec) and fit.criterion
    by = CRITERIA.get(fit.criterion, f"{fit.spec.folds}-fold cross-validation over subjects")
    if fit.wording.stage_models:
        return [*fit.wording.selection, f"Each stage's λ was chosen by {by}"]
    designs = fit.data.designs
    candidates = len(designs["modifiers"]["terms"]) - len(designs["keep"]["terms"])
    tuning = f"λ was chosen among {count} values by {by}" if count > 1 else "λ was fixed"
    said = f"Modifiers were selected from {counted(candidates, 'candidate')} with the "
    return [f"{said}{penalty_name(fit.spec)} penalty; {tuning}", *fit.wording.selection]


def _intervals(found: Json, was_selected: bool) -> tuple[str, str]:
    method, as_published = found["method"], found.get("form") == "printed"
    draws, work = f"{found.get('draws', 0):,}", INFERENCE
    if method == "sandwich":
        how, work = f"the {found['variance']} sandwich variance", LOK
        if was_selected:
            how += ", which ignores selection"
    elif method == "upos":
        form = "as published" if as_published else "centred at the full model and studentized"
        how = f"uniformly valid post-selection inference, {form}, with {draws} multiplier draws"
    elif method == "simultaneous":
        how = f"a simultaneous max-t band around one-step estimates, with {draws} draws"
    elif method == "split":
        how, work = f"sample splitting, in which {found['n_choosing']:,} subjects chose the ", ""
        how += f"modifiers and the other {found['n_estimating']:,} gave the sandwich intervals"
    elif method == "bootstrap":
        how, work = f"the percentiles of {draws} bootstrap refits on resampled subjects", ""
    else:
        form = "the published variance"
        if not as_published:
            form = f"the Jacobian in place of {form}"
        weights = method.removeprefix("onestep-").replace("dantzig", "Dantzig")
        how = f"sign-corrected one-step estimates with {weights} weights and {form}"
    if found.get("small_sample", "none") != "none":
        how += f", with a {found['small_sample'].replace('df', 'degrees-of-freedom')} correction"
    if found.get("covers_search") is False:
        how += "; they do not allow for the search"
    return f"We made {percent(found['level'])} intervals from {how}", work
