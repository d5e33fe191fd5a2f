"""The study's cells: each feature of a real study, crossed with the models that it can meet."""

import math
from collections.abc import Iterator

from studies.designs.arms import Arms
from studies.designs.cohort import DAYS_BETWEEN_VISITS
from studies.designs.counts import Counts
from studies.robustness.cell import (
    INITIATION,
    MSM,
    POINT,
    QUICK_RULE,
    QUICK_SPARSE_IPW,
    RULE,
    SNMM,
    SPARSE_IPW,
    Cell,
    cross,
)
from studies.robustness.estimands import (
    AVERAGE,
    POPULATION,
    ArmDifference,
    Effect,
    LogRateRatio,
    MarginalLogOddsRatio,
    TreatedRate,
)
from studies.robustness.imputed import imputed
from studies.robustness.nested import nested_effects
from studies.robustness.regimes import regimes
from studies.robustness.survival import survival

LAST_TREATMENT = "lag(a, fill=0)"
STICKY = {"stickiness": 2.0, "treatment_intercept": -1.0, "feedback": 0.5}
TREND = {"trend": 0.4}
MODIFIER = Effect("a:z", among="z = 1 less z = 0")
PROPENSITY_MISSES = "The propensity model misses"


def treatment_schedules() -> Iterator[Cell]:
    yield from cross("treatment can change at every visit", [SNMM, MSM])

    with_last = {"covariates": ["x", "z", LAST_TREATMENT]}
    yield from cross("sticky treatment", [SNMM, RULE], STICKY, with_last)
    yield from cross("sticky treatment", [MSM], STICKY)

    once = {"decision_visits": (0,), "kept_between_decisions": True}
    at_entry = {"covariates": ["x_at_entry", "z"]}
    feature = "treatment is chosen once"
    yield from cross(feature, [SNMM, RULE], once | {"n": 1000}, at_entry)
    yield from cross(feature, [MSM], once, at_entry)
    yield from cross(feature, [INITIATION], once, at_entry | {"degree": 0})

    never_stops = {"never_stops": True, "treatment_intercept": -1.2}
    feature = "treatment never stops"
    yield from cross(feature, [INITIATION])
    # Rows after the start tell snmm nothing, which it may say.
    spec = with_last | {"modifiers": ["x", "z"]}
    yield from cross(feature, [SNMM], never_stops | {"n": 800}, spec, sound=False)
    spec = {"covariates": ["x", "z", "lag(x)"]}
    # Those who are treated on the dropped row are left out, which the fit must say.
    feature += ", and a lag drops the first row"
    yield from cross(feature, [MSM], never_stops, spec, sound=False)

    # With a trend that snmm's and rule's outcome models lack, they rest on the propensity.
    some_visits = TREND | {"decision_visits": (0, 2, 4)}
    feature = "treatment is decided at some visits only"
    yield from cross(feature, [SNMM], some_visits | {"n": 800}, sound=False)
    yield from cross(feature, [MSM, INITIATION], some_visits | {"kept_between_decisions": True})

    run_in = TREND | {"decision_visits": (1, 2, 3, 4, 5)}
    yield from cross("a run-in visit", [RULE], run_in, sound=False)
    yield from cross("a run-in visit", [MSM, INITIATION], run_in)

    yield from cross(
        "nobody is treated twice", [MSM], {"most_doses": 1, "treatment_intercept": -1.2}
    )
    yield from cross(
        "a launch during staggered entry", [MSM], TREND | {"staggered": True, "launch": 2}
    )

    entry = TREND | {"entry_shift": 1.2}
    yield from cross("a different hazard at entry", [SNMM], entry, cause=PROPENSITY_MISSES)
    yield from cross("a different hazard at entry", [MSM, INITIATION], entry)


def visit_times() -> Iterator[Cell]:
    by_visit = {"time": {"column": "t", "step": "visit"}}
    yield from cross("irregular visits", [MSM], {"irregular": True}, by_visit)
    yield from cross(
        "irregular visits",
        [INITIATION],
        {"irregular": True, "effect": 1 / DAYS_BETWEEN_VISITS},
        by_visit | {"horizon": 90},
        estimand=Effect(AVERAGE, amount=90),
    )

    # Those with z = 1 have fewer rows, so no cell here averages an effect that varies with z.
    missed = {"missed": 0.12}
    yield from cross("missed visits", [SNMM], missed, {"correlation": "ar1"})
    yield from cross("missed visits", [INITIATION], missed)
    yield from cross("missed visits", [MSM], missed, cause="skip")  # it undercounts the dose

    yield from cross("staggered entry", [MSM, INITIATION], TREND | {"staggered": True})


def dropout() -> Iterator[Cell]:
    censoring = {"censoring": {"covariates": ["z", "a:w"]}}
    any_visit = {"dropout": "any visit"}
    before_any_visit = any_visit | {"leaves_before_visit": True}
    yield from cross("informative dropout", [SNMM, RULE, MSM], any_visit, censoring)

    last_visit = {"dropout": "last visit"}
    feature = "dropout at the last visit only"
    yield from cross(feature, [SNMM], last_visit, censoring)
    yield from cross(feature, [MSM], last_visit | {"outcome_rows": "last"}, censoring)

    lagged = {"censoring": {"covariates": ["z", f"{LAST_TREATMENT}:w"]}}
    feature = "dropout rows are empty"
    # Such dropout changes who is left, so it is the average over everyone that is at stake.
    yield from cross(feature, [SNMM], before_any_visit, lagged, estimand=Effect(POPULATION))
    yield from cross(feature, [MSM], before_any_visit, lagged)
    yield from cross(feature, [INITIATION], before_any_visit, censoring)  # read on the row before


def thin_data() -> Iterator[Cell]:
    """There is something to warn of, but it is no excuse: the scored row is well informed."""
    rare, with_site = {"holders": 3}, {"covariates": ["x", "z", "site"]}
    feature = "a site with three subjects"
    yield from cross(feature, [SNMM, SPARSE_IPW], rare, with_site, estimand=MODIFIER, sound=False)
    point = rare | {"n": 1200, "visits": 1}
    yield from cross(feature, [RULE], point, with_site, estimand=MODIFIER, sound=False)
    yield from cross(feature, [INITIATION], rare, with_site, sound=False)

    few_treated = {"n": 1500, "visits": 1, "treatment_intercept": -3.3}
    yield from cross("an arm of 4%", [MSM], few_treated, sound=False)

    spec = {"model": "sparse-ipw", "treatment": "arm", "outcome": "y", "covariates": ["x1", "x2"]}
    effects = (0.0, 0.5, 1.0)
    even = Arms(900, (1 / 3, 1 / 3, 1 / 3), effects, confounding=0.4, modification=0.5)
    small = Arms(1500, (0.48, 0.48, 0.04), effects, confounding=0.4, modification=0.5)
    yield Cell(even, spec, ArmDifference("b"), "three even arms")
    yield Cell(small, spec | QUICK_SPARSE_IPW, ArmDifference("c"), "an arm of 4%", sound=False)


def outcomes() -> Iterator[Cell]:
    copied = {"outcome_rows": "last copied"}
    feature = "a final outcome is copied to every row"
    yield from cross(feature, [MSM], copied)
    by_dose = copied | STICKY | {"effect_of": "cumulative"}
    yield from cross(feature, [SNMM, RULE], by_dose, cause="same on every row")
    yield from cross(feature, [INITIATION], copied, cause="same on every row")

    binary = {"binary": True, "frailty": 0.0}
    yield from cross(
        "an event flag is copied over rows that end at the event",
        [MSM],
        binary | {"outcome_rows": "event copied", "intercept": -2.5, "effect": 0.0},
        {"family": "binomial"},
        estimand=MarginalLogOddsRatio("a"),  # with no effect, it is 0 at every visit
        cause="ends at the event",
    )
    # The marginal odds ratio differs from the conditional one, which the fit may say.
    yield from cross(
        "a binary outcome",
        [RULE],
        binary | {"n": 1000, "visits": 1, "intercept": -1.0},
        {"family": "binomial"},
        estimand=MarginalLogOddsRatio(POPULATION),
        sound=False,
    )

    drifting, by_z = {"drift": 0.4}, {"modifiers": ["z"]}
    feature = "a modifier has its own trend"
    yield from cross(feature, [MSM, INITIATION], drifting, by_z, estimand=MODIFIER)

    current = {"effect_of": "current"}
    yield from cross("only the current treatment matters", [MSM], current, current)
    ever = {"effect_of": "ever"}
    design = ever | {"treatment_intercept": -1.0}
    yield from cross("only ever being treated matters", [MSM], design, ever)


def exposure() -> Iterator[Cell]:
    spec = POINT | QUICK_RULE | {"family": "poisson", "exposure": "exposure"}
    design = Counts(800, "independent", rate_ratio=1.5, confounding=0.4)
    yield Cell(design, spec, LogRateRatio(AVERAGE), "exposure is independent")
    design = Counts(800, "dependent on treatment", extreme_ratio=math.e)  # which the model lacks
    yield Cell(design, spec, LogRateRatio(AVERAGE), "exposure depends on treatment", sound=False)
    design = Counts(1500, "ended by the event", rate=0.1, rate_ratio=2.0)
    yield Cell(design, spec, TreatedRate(), "exposure is ended by the event")


def weights_and_units() -> Iterator[Cell]:
    sampled, weighted = {"population_share_z": 0.25, "modification": 1.0}, {"weights": "weight"}
    feature = "sampling weights"
    selecting = [SNMM, RULE, SPARSE_IPW]
    yield from cross(feature, selecting, sampled, weighted, estimand=Effect(POPULATION))
    yield from cross(feature, [MSM], sampled, weighted)
    spec = weighted | {"modifiers": ["z"]}
    yield from cross(feature, [INITIATION], sampled, spec, estimand=MODIFIER)

    large, with_year = {"unit": 1e6, "year_slope": 0.1}, {"covariates": ["x", "z", "year"]}
    feature = "an outcome in millions, and a year as covariate"
    # With year among the candidates, the main effect would be that of the year 0.
    yield from cross(feature, selecting, large, with_year, estimand=MODIFIER)
    yield from cross(feature, [MSM, INITIATION], large, with_year)


def wrong_models() -> Iterator[Cell]:
    """A doubly robust model must cover with one model wrong. The rest must name the fault."""
    doubly_robust = [SNMM, RULE, SPARSE_IPW, INITIATION]
    confounded, right, wrong = {"comorbidity": 1.0}, ["x", "z", "comorbid"], ["x", "z"]

    spec = {"covariates": wrong, "propensity": {"covariates": right}}
    yield from cross("the outcome model is wrong", doubly_robust, confounded, spec, sound=False)
    design = {"effect_of": "current", "effect": 1.0}
    yield from cross("the dose model is wrong", [MSM], design, cause="effect_of")

    spec = {"covariates": right, "propensity": {"covariates": wrong}}
    feature = "the propensity is wrong"
    yield from cross(feature, [SNMM, SPARSE_IPW, INITIATION], confounded, spec, sound=False)

    weak = [f"weak{j + 1}" for j in range(6)]
    yield from cross(
        "the propensity lacks six weak confounders",
        [RULE],
        {"n": 1500, "visits": 1, "weak_confounders": len(weak)},
        {"covariates": [*wrong, *weak], "modifiers": wrong, "propensity": {"covariates": wrong}},
        sound=False,
    )

    spec = {"propensity": {"covariates": wrong}}
    feature = "the propensity lacks the last treatment"
    yield from cross(feature, [SNMM, MSM], STICKY, spec, cause=PROPENSITY_MISSES)


def omitted_modifier() -> Iterator[Cell]:
    """The effect is -0.5 where half are treated, and 1 where a tenth are.

    The population's average is 0.25, and the overlap's is -0.10.
    """
    design = {
        "effect": -0.5,
        "modification": 1.5,
        "treatment_intercept": 0.0,
        "confounding": 0.0,
        "z_on_treatment": -math.log(9),
    }
    omitted, feature = {"modifiers": []}, "an omitted modifier with unequal propensities"
    population = Effect(POPULATION)
    yield from cross(feature, [SNMM, SPARSE_IPW], design, omitted, estimand=population, sound=False)
    point = design | {"n": 1500, "visits": 1}
    yield from cross(feature, [MSM], point, {"baseline": ["z"]}, estimand=population, sound=False)

    read = f"{feature}, read as the average effect"
    yield from cross(read, [SNMM], design, omitted, estimand=Effect(AVERAGE), cause=POPULATION)
    spec = omitted | {"estimand": "population"}
    yield from cross(f"{feature}, for the population", [RULE], design, spec, estimand=Effect("a"))


CELLS = [
    *treatment_schedules(),
    *visit_times(),
    *dropout(),
    *thin_data(),
    *outcomes(),
    *exposure(),
    *weights_and_units(),
    *wrong_models(),
    *omitted_modifier(),
    *regimes(),
    *imputed(),
    *nested_effects(),
    *survival(),
]
