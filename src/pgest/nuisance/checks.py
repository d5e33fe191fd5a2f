"""Whether a propensity or censoring model misses the history, or a term of the effect model."""

from dataclasses import replace
from functools import partial

import numpy as np

from pgest.arrays import Json
from pgest.caveats import warn
from pgest.data import Block, Problem
from pgest.errors import EstimationError, some
from pgest.nuisance import history
from pgest.nuisance.history import Extra
from pgest.nuisance.logistic import Logistic, fit_logistic
from pgest.nuisance.omissions import Fitted, Suspect, failures
from pgest.nuisance.schedule import AFTER_TREATED, ENTRY, Decisions, Response, Tally, tally
from pgest.nuisance.two_arms import Nuisance, treated_when_available
from pgest.terms.syntax import Node, show

SIZE = 0.002  # of each test; a model has about five
EFFECT_TERMS = "terms of the effect model"
AT_ENTRY = "first rows' values"
BY_ARM = "dropout that differs by arm"


def check_nuisance(
    problem: Problem, nuisance: Nuisance, treated: Response | None = treated_when_available
) -> Json:
    """The p-value of each failure, by model. With no `treated`, only dropout is checked."""
    # A ridge fit is not tested, since shrinkage leaves a score in every column.
    models = {
        m.design: (m.response, partial(fitted_rows, m)) for m in nuisance.fitted if not m.ridge
    }
    if treated and not isinstance(nuisance.propensity, Logistic):
        decisions = Decisions(treated, nuisance.treatment_times)
        models["propensity"] = decisions, partial(_known_rows, nuisance, decisions)
    found = {}
    for design, (response, fitted) in models.items():
        suspects = _suspects(problem, nuisance, design, response)
        if failed := failures(problem.sample, fitted, suspects, SIZE):
            warn("nuisance-misses-term", _wording(problem, design, failed))
        found[design] = {suspect.label: p_value for suspect, p_value in failed}
    if nuisance.assigned_once:
        _warn_of_moved_covariates(problem, nuisance)
    return {"omitted_terms": found}


def _warn_of_moved_covariates(problem: Problem, nuisance: Nuisance) -> None:
    """With one choice of treatment, later values that tell the arms apart may be its effects."""
    design = problem.designs["covariates"]
    sample = problem.with_designs({"intercept": design.subset(())}).sample
    response = Decisions(treated_when_available, nuisance.treatment_times)
    first = tuple(history.design_columns("covariates", design, at_entry=True))
    try:
        model = fit_logistic(sample, "intercept", response, "", "", extras=first)
    except EstimationError:
        return  # the first rows tell the arms apart already, and leave nothing to test
    later = Suspect("", None, history.design_columns("covariates", design), singly=True)
    for suspect, p_value in failures(sample, partial(fitted_rows, model), [later], SIZE):
        warn(
            "covariate-after-treatment",
            f"Treatment is chosen once, and {some([str(e.term) for e in suspect.extras])} differs "
            f"by arm more than the first rows explain (p = {p_value:.2g}). If treatment moves it, "
            "adjusting for it removes part of the effect: use its value from before the choice, "
            "on every row.",
        )


def fitted_rows(model: Logistic, block: Block) -> Fitted:
    rows = model.at(block)
    return Fitted(*rows.response, rows.probability, rows.x)


def history_suspects(
    problem: Problem, design: str, counts: Tally, with_products: bool
) -> list[Suspect]:
    """What `history: true` allows for, each with the term that a user could write, if any."""
    columns, time = problem.summary.columns, problem.summary.time
    lag = f"lag({show(Node('column', columns['treatment']))}, fill=0)"
    singles, visit = history.single_visits(counts), None
    if time and time["unit"] in ("", "label"):
        name = show(Node("column", columns["time"]))
        visit = f"ns({name}, df=4)" if singles else f"C({name})"
    by_visit = [*history.stratum(counts, ENTRY), *history.visit_effects(counts)]
    suspects = [
        Suspect("the last treatment", lag, history.stratum(counts, AFTER_TREATED)),
        Suspect("a change with the visit", visit, by_visit),
        Suspect("a change after entry", None, history.stratum(counts, ENTRY)),
        Suspect("single visits that stand out", None, singles, singly=True),
    ]
    if not with_products:
        return suspects
    suspects.append(Suspect("the treatments before the last", None, history.earlier_doses(counts)))
    if history.stratum(counts, AFTER_TREATED):
        own_visits = history.visit_effects(counts, AFTER_TREATED)
        suspects.append(Suspect("a trend that differs by the last treatment", None, own_visits))
    if design in problem.designs:
        for last, label in ((ENTRY, "at entry"), (AFTER_TREATED, "by the last treatment")):
            slopes = history.own_slopes(counts, design, problem.designs[design], last)
            suspects.append(Suspect(f"slopes that differ {label}", None, slopes))
    return suspects


def _known_rows(nuisance: Nuisance, decisions: Response, block: Block) -> Fitted:
    y, weights = decisions(block)
    return Fitted(y, weights, nuisance.at(block).probability, np.empty((len(y), 0)))


def _dropout_by_arm(problem: Problem) -> list[Extra]:
    """The treatment, and its products with the censoring model's terms.

    Where dropouts' rows hold no treatment, it is the one before.
    """
    columns = [Extra(), *history.design_columns("censoring", problem.designs["censoring"])]
    if problem.sample.total(lambda block: int("recorded" in block.panel.roles)):
        return [replace(extra, last=AFTER_TREATED) for extra in columns[1:]]
    return [replace(extra, treated=True) for extra in columns]


def _suspects(
    problem: Problem, nuisance: Nuisance, design: str, response: Response
) -> list[Suspect]:
    designs, suspects = problem.designs, []
    if design not in designs:
        suspects.append(Suspect("the share that is treated", None, [Extra()]))
    if design == "propensity":
        name = "baseline" if "baseline" in designs else "modifiers"
        own = designs[design].columns if design in designs else ()
        lacking = [e for e in history.design_columns(name, designs[name]) if e.term not in own]
        suspects.append(Suspect(EFFECT_TERMS, None, lacking, singly=True))
    else:
        suspects.append(Suspect(BY_ARM, None, _dropout_by_arm(problem), singly=True))
    if not problem.summary.is_panel:
        return suspects
    counts = tally(problem.sample, response)
    if design == "propensity" and nuisance.assigned_once:
        if design in designs:
            first = history.design_columns(design, designs[design], at_entry=True)
            suspects.append(Suspect(AT_ENTRY, None, first, singly=True))
        return [*suspects, history_suspects(problem, design, counts, False)[1]]
    if design not in designs and not problem.spec.needs.whole_histories:
        return suspects  # such probabilities need not be given the past, as in a stepped wedge
    products = design == "propensity" and problem.spec.needs.whole_histories
    return suspects + history_suspects(problem, design, counts, products)


def _wording(problem: Problem, design: str, found: list[tuple[Suspect, float]]) -> str:
    labels, terms, remedies = [], [], []
    for suspect, _ in found:
        names = [str(extra.term) for extra in suspect.extras]
        if suspect.label == EFFECT_TERMS:
            labels.append(some(names))
            terms += [_term_of(problem, extra) for extra in suspect.extras]
        elif suspect.label == BY_ARM:
            labels.append(BY_ARM)
            terms += [_product_with_arm(problem, extra) for extra in suspect.extras]
        elif suspect.label == AT_ENTRY:
            labels.append(f"the first row's {some(names)}")
            remedies.append(
                "Treatment is chosen once, so later values cannot have decided it, and may be "
                "moved by it: use the values from before the choice, on every row."
            )
        else:
            labels.append(suspect.label)
            terms += filter(None, [suspect.term])
    said = f"The {design} model misses {some(labels)} (p = {min(p for _, p in found):.2g})."
    if design not in problem.designs:
        return f"{said} Check the known probabilities, or let pgest fit them."
    if new := [t for t in dict.fromkeys(terms) if t not in problem.designs[design].terms]:
        is_default = design == "propensity" and problem.spec.propensity.covariates is None
        key = "covariates" if is_default else f"{design}.covariates"
        remedies.append(f"Add {some(new)} to {key}.")
    if any(suspect.label not in (EFFECT_TERMS, AT_ENTRY, BY_ARM) for suspect, _ in found):
        remedies.append(f"With {design}.history: true, pgest adds the last treatment and visit.")
    return " ".join([said, "That can bias the estimate.", *remedies])


def _product_with_arm(problem: Problem, extra: Extra) -> str:
    name = show(Node("column", problem.summary.columns["treatment"]))
    arm = name if extra.treated else f"lag({name}, fill=0)"
    return f"{arm}*{_term_of(problem, extra)}" if extra.term else arm


def _term_of(problem: Problem, extra: Extra) -> str:
    design = problem.designs[str(extra.design)]
    return design.terms[int(design.term_of_column[design.columns.index(str(extra.term))])]
