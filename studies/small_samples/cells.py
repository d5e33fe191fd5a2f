"""The study's cells."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from studies.designs import Design
from studies.designs.arms import Arms
from studies.designs.cohort import Cohort
from studies.designs.packaged import Packaged
from studies.reading import Reading, Row
from studies.small_samples.measures import (
    COVERAGE,
    ONE_SIDED_SIZE,
    POWER,
    SELECTION,
    SIZE,
    BestArmLooksBetter,
    Covers,
    JointTestRejects,
    Measure,
    SelectsExactly,
    Target,
    TermRejects,
)

TWO_ARMS = {"treatment": {"column": "arm", "treated": "b"}, "outcome": "y"}
MANY_ARMS = {"model": "sparse-ipw", "treatment": "arm", "outcome": "y"}


@dataclass(frozen=True)
class Cell:
    name: str
    design: Design
    spec: dict[str, Any]
    measure: Measure
    target: Target

    def read(self, reading: Reading) -> Row:
        return self.measure.read(reading)


def rare_modifier() -> Iterator[Cell]:
    """A modifier with no effect, on many rows of a few subjects."""
    panel = Cohort(200, visits=10, confounding=0.2)
    dosed = replace(panel, effect_of="cumulative")
    started = replace(panel, effect_of="duration", never_stops=True, treatment_intercept=-2.0)
    models = {
        "snmm by wald": (panel, {"criterion": "wald"}),
        "snmm with no penalty": (panel, {"penalty": "none"}),
        "msm": (dosed, {"model": "msm"}),
        "initiation": (started, {"model": "initiation"}),
    }
    columns = {"id": "id", "time": "t", "treatment": "a", "outcome": "y"}
    spec = columns | {"covariates": ["x", "z"], "modifiers": ["rare"]}
    for model, (cohort, keys) in models.items():
        for holders in (1, 3, 5, 10, 20):
            name = f"{model}: an idle modifier held by {holders} of {cohort.n} subjects"
            design = replace(cohort, holders=holders)
            yield Cell(name, design, spec | keys, TermRejects("a:rare"), SIZE)


def small_arm() -> Iterator[Cell]:
    design = Arms(500, (0.48, 0.48, 0.04), effects=(0.0, 0.5, 1.0), width=8)
    spec = MANY_ARMS | {"covariates": design.covariates}
    measure = Covers("Average effect [c vs a]", design.effects[2])
    for label, keys in {"by default": {}, "with no penalty": {"penalty": "none"}}.items():
        yield Cell(f"sparse-ipw {label}: an arm of 4%", design, spec | keys, measure, COVERAGE)


def selection_between_arms() -> Iterator[Cell]:
    """x1 and x2 predict the outcome, and four more covariates are idle."""
    two = Arms(500, (0.5, 0.5), effects=(0.0, 0.5), width=6, confounding=0.4)
    three = replace(two, shares=(1 / 3,) * 3, effects=(0.0, 0.5, 1.0))
    spec = MANY_ARMS | {"covariates": two.covariates, "lambda": {"n": 20}}
    trials = {
        "two arms": (two, spec),
        "two arms with a contrast": (two, spec | {"contrast": [-1, 1]}),
        "three arms": (three, spec),
        "an arm of 4%": (replace(three, shares=(0.48, 0.48, 0.04)), spec),
    }
    for label, (design, own) in trials.items():
        name = f"sparse-ipw selection, {label}"
        yield Cell(f"{name}: nothing, if none modifies", design, own, SelectsExactly(()), SELECTION)
        modified, measure = replace(design, modification=0.5), SelectsExactly(("x1",))
        yield Cell(f"{name}: the one modifier alone", modified, own, measure, SELECTION)


def joint_test() -> Iterator[Cell]:
    """Selection plays no part in the joint test, so these fits save the time of a path."""
    one_row = Arms(200, (0.5, 0.5), effects=(0.0, 0.5), width=30, confounding=0.4)
    designs = {
        "200 subjects with one row": one_row,
        "50 subjects with 4 visits": replace(one_row, n=50, visits=4),
    }
    spec = TWO_ARMS | {"id": "id", "time": "t", "covariates": one_row.covariates, "penalty": "none"}
    for label, design in designs.items():
        name = f"joint test of 30 candidates: {label}"
        yield Cell(f"{name}, no modifier", design, spec, JointTestRejects(), SIZE)
        modified = replace(design, modification=0.7)
        yield Cell(f"{name}, one modifier", modified, spec, JointTestRejects(), POWER)


def best_arm() -> Iterator[Cell]:
    design = Arms(500, (0.2,) * 5, effects=(0.0,) * 5)
    spec = MANY_ARMS | {"covariates": design.covariates}
    name = "predict: the best of five arms with no effect"
    yield Cell(name, design, spec, BestArmLooksBetter(), ONE_SIDED_SIZE)


def value_of_a_useless_rule() -> Iterator[Cell]:
    """With no effect, every rule has the same value."""
    design = Arms(500, (0.5, 0.5), effects=(0.0, 0.0), width=4, confounding=0.4)
    spec = TWO_ARMS | {"model": "rule", "covariates": design.covariates, "penalty": "none"}
    for row in ("the rule less treat all", "the rule less none"):
        yield Cell(f"rule with no effect: {row}", design, spec, Covers(row, 0.0), COVERAGE)


def long_tailed_weights() -> Iterator[Cell]:
    design = Packaged("time-varying", {"strength": 0.4})
    spec, truth = design.spec_and_truth()
    yield Cell("msm: weights with a long tail", design, spec, Covers("a", truth["a"]), COVERAGE)


CELLS = [
    *rare_modifier(),
    *small_arm(),
    *selection_between_arms(),
    *joint_test(),
    *best_arm(),
    *value_of_a_useless_rule(),
    *long_tailed_weights(),
]
