"""A cell of the study, each model's plain cell, and the crossing of a feature with models."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from studies.designs import Design
from studies.designs.cohort import Cohort
from studies.reading import Reading, Row
from studies.robustness.estimands import AVERAGE, Effect, Estimand


@dataclass(frozen=True)
class Cell:
    """`sound` says that the models are right and the data adequate, so a warning is a false alarm.

    `cause` matches a refusal or a warning that names what is really wrong. A cell that has none
    must cover, whatever it is warned of.
    """

    design: Design
    spec: dict[str, Any]
    estimand: Estimand
    feature: str = ""
    sound: bool = True
    cause: str | None = None

    @property
    def model(self) -> str:
        return self.spec["model"]

    @property
    def name(self) -> str:
        return f"{self.model}: {self.feature}"

    @property
    def truth(self) -> float:
        return self.estimand.exact(self.design)

    def read(self, reading: Reading) -> Row:
        return reading.row(self.estimand.row)


POINT = {"treatment": "a", "outcome": "y", "covariates": ["x", "z"]}
PANEL = POINT | {"id": "id", "time": "t"}

# These two models take the longest, and a rule's value repeats its whole fit in each fold.
QUICK_RULE = {"model": "rule", "folds": 2, "lambda": {"n": 20}}
QUICK_SPARSE_IPW = {"model": "sparse-ipw", "lambda": {"n": 20}}

# The three models that select have a real modifier, z, and an idle one, x. The main effect is
# scored, since a bias that both groups share would cancel in the modifier's term.
MAIN_EFFECT = Effect("a", among="z = 0")
SNMM = Cell(Cohort(400, visits=4, modification=1.0), PANEL | {"model": "snmm"}, MAIN_EFFECT)
RULE = Cell(Cohort(400, visits=4, modification=1.0), PANEL | QUICK_RULE, MAIN_EFFECT)
SPARSE_IPW = Cell(Cohort(1000, modification=1.0), POINT | QUICK_SPARSE_IPW, MAIN_EFFECT)

# Weights multiply over visits, so weaker confounding keeps them moderate.
MSM = Cell(
    Cohort(800, visits=4, effect_of="cumulative", confounding=0.3, feedback=0.5),
    PANEL | {"model": "msm"},
    Effect("a"),
)
INITIATION = Cell(
    Cohort(500, visits=6, effect_of="duration", never_stops=True, treatment_intercept=-1.6),
    PANEL | {"model": "initiation"},
    Effect(AVERAGE),
)


def cross(
    feature: str,
    plain_cells: Sequence[Cell],
    design: dict[str, Any] | None = None,
    spec: dict[str, Any] | None = None,
    *,
    estimand: Estimand | None = None,
    sound: bool = True,
    cause: str | None = None,
) -> list[Cell]:
    """The plain cells, with these settings of the design and these keys of the spec."""
    return [
        Cell(
            design=replace(plain.design, **(design or {})),
            spec=plain.spec | (spec or {}),
            estimand=estimand or plain.estimand,
            feature=feature,
            sound=sound and cause is None,
            cause=cause,
        )
        for plain in plain_cells
    ]
