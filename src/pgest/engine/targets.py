"""A fit's parameters, and the quantities that it reports: each a combination of its effects."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from pgest.arrays import Bools, Floats, Ints, Json
from pgest.data import DataSummary, Problem
from pgest.engine.system import Equations, System
from pgest.numerics.glm import expit
from pgest.terms.design import Design

AVERAGE_EFFECT = "Average effect"
POPULATION_EFFECT = "Population average effect"
FEW_OF_MANY, MANY_TIMES = 10, 100  # effective subjects, and the whole sample over those

SCALES: dict[str, Callable[[Any], Any]] = {"identity": lambda x: x, "exp": np.exp, "expit": expit}


@dataclass(frozen=True)
class Target:
    """scale(weights·ψ), for weights (k,). Intervals are made before `scale` is applied.

    A `term` is a coefficient, and `modifier` names its group unless it is a main effect. A
    `derived` target, such as a ratio or a user's contrast, is an extra row of the inference table.
    A `summary` is shown and stored beside that table. Only an effect is `tested` against 0.
    A point of a `curve` is stored with its interval, and is in no table.
    """

    name: str
    weights: Floats
    kind: Literal["term", "derived", "summary", "curve"] = "term"
    scale: Literal["identity", "exp", "expit"] = "identity"
    selected: bool = True
    modifier: str | None = None
    tested: bool = True

    def transform(self, value: float) -> float:
        with np.errstate(over="ignore"):
            return float(SCALES[self.scale](np.float64(value)))

    def value(self, effects: Floats) -> float:
        return self.transform(float(self.weights @ effects)) + 0.0

    def to_json(self) -> Json:
        on = np.flatnonzero(self.weights)
        return vars(self) | {"weights": self.weights[on].tolist(), "on": on.tolist()}

    @classmethod
    def from_json(cls, stored: Json, n_effects: int) -> "Target":
        weights = np.zeros(n_effects)
        weights[stored["on"]] = stored["weights"]
        fields: Json = {key: stored[key] for key in stored if key != "on"} | {"weights": weights}
        return cls(**fields)


@dataclass(frozen=True)
class Comparison:
    """The effect of `arm` against `against` in a row with modifiers h is Σ blocks[g]·h′ψ_g,
    where ψ_g is the g-th run of len(h) effects.

    With `at`, there is one block, whose columns have these positions in ψ, or −1 for none. For a
    dose that is the effect of one unit, and `square` is the position of its square's.
    """

    arm: str
    against: str
    blocks: Sequence[float] = (1.0,)
    at: Sequence[int] | None = None
    square: int | None = None
    shift: Sequence[float] | None = None  # with `stretch`, leads to a stage's own standardization
    stretch: Sequence[float] | None = None

    def weights(self, rows: Floats, n_effects: int) -> Floats:
        """(N, k) for the modifiers' design (N, m)."""
        if self.shift and self.stretch:
            rows = rows * self.stretch + rows[:, :1] * self.shift
        if self.at is not None:
            weights, at = np.zeros((len(rows), n_effects)), np.array(self.at)
            weights[:, at[at >= 0]] = self.blocks[0] * rows[:, at >= 0]
            return weights
        joined = np.hstack([block * rows for block in self.blocks])
        return np.pad(joined, ((0, 0), (0, n_effects - joined.shape[1])))

    def square_weights(self, n_effects: int) -> Floats:
        """(k,), for the coefficient of the dose's square."""
        return self.blocks[0] ** 2 * (np.arange(n_effects) == self.square)


@dataclass(frozen=True)
class Stage:
    """The effects at one lag, or of the treatment at one time, whose `step` is then given.

    `averages` name the target that is the mean of each of the `comparisons`.
    """

    name: str
    comparisons: Sequence[Comparison]
    averages: Sequence[str]
    step: int | None = None
    dose: Json | None = None  # as in `TreatmentSummary`, if the stage has a range of its own

    @classmethod
    def from_json(cls, stored: Json) -> "Stage":
        comparisons = [Comparison(**one) for one in stored["comparisons"]]
        return cls(
            stored["name"], comparisons, stored["averages"], stored["step"], stored.get("dose")
        )


class PopulationEffect(NamedTuple):
    """A contrast of the arms' means on the link's scale. It is no combination of ψ.

    `subjects` is the effective number that inform it.
    """

    name: str
    estimate: float
    std_error: float
    subjects: float

    def rests_on_few(self, n_subjects: int) -> bool:
        return self.subjects < min(FEW_OF_MANY, n_subjects / MANY_TIMES)


def weight_matrix(targets: Sequence[Target]) -> Floats:
    """(t, k)."""
    return np.array([target.weights for target in targets])


def blip_names(treatment: str, design: Design) -> list[str]:
    """The main effect is named after the treatment, and a modifier's term as their product."""
    return [treatment, *(f"{treatment}:{column}" for column in design.columns[1:])]


def blip_targets(treatment: str, design: Design, active: Bools, mean_row: Floats) -> list[Target]:
    """The terms of a blip a·Hψ in the data's units, then its mean, at the mean row of H (k,)."""
    names = blip_names(treatment, design)
    groups = [None, *(design.terms[term] for term in design.term_of_column[1:])]
    terms = [
        Target(name, weights, selected=bool(on), modifier=group)
        for name, weights, on, group in zip(names, design.to_raw(), active, groups, strict=True)
    ]
    return [*terms, Target(AVERAGE_EFFECT, mean_row, kind="summary")]


def set_aside_terms(summary: DataSummary) -> list[str]:
    """The names that the modifiers' columns which were set aside would have had as terms."""
    return [f"{summary.treatment.column}:{column}" for column in summary.set_aside]


def as_ratios(targets: Sequence[Target], kind: str) -> list[Target]:
    """Each target again as the spec's `kind` of ratio, if it has one."""
    ratios = []
    for target in targets if kind else ():
        ratio = replace(target, name=f"{target.name} ({kind})", scale="exp", modifier=None)
        ratios.append(ratio if target.kind == "summary" else replace(ratio, kind="derived"))
    return ratios


@dataclass(frozen=True)
class Layout:
    """Where things stand in θ = (ψ, δ), of length p.

    `blip` (k,) places the blip's columns in the treatment-free design. `terms` (p,) is a
    candidate's term in the design of the modifiers, and −1 for an unpenalized parameter.
    """

    blip: Ints
    terms: Ints
    names: tuple[str, ...]

    @classmethod
    def of(cls, problem: Problem) -> "Layout":
        designs, treatment = problem.designs, problem.summary.treatment.column
        free, blip = designs["covariates"].columns, designs["modifiers"].columns
        position = {column: j for j, column in enumerate(free)}
        terms = np.concatenate([candidate_terms(problem), np.full(len(free), -1)])
        names = (treatment, *(f"{treatment}:{column}" for column in blip[1:]), *free)
        return cls(np.array([position[column] for column in blip]), terms, names)

    @property
    def k(self) -> int:
        return len(self.blip)

    @property
    def penalized(self) -> Bools:
        return self.terms >= 0

    def system(
        self, problem: Problem, equations: Equations, theta: Floats, active: Bools, linear: bool
    ) -> System:
        """The equations at θ (p,). The modifiers are the blip without its main effect."""
        position = np.arange(len(theta))
        modifiers = (position > 0) & (position < self.k)
        return System(problem.sample, equations, theta, self.k, active, modifiers, linear)


def candidate_names(problem: Problem) -> list[str]:
    """As `candidate_terms`, by name, and with "" for those that are no candidate."""
    terms = (*problem.designs["modifiers"].terms, "")
    return [terms[j] for j in candidate_terms(problem)]


def candidate_terms(problem: Problem) -> Ints:
    """Each blip column's term in the modifiers, (k,); −1 for the main effect and for `keep`."""
    blip, kept = problem.designs["modifiers"], set(problem.designs["keep"].columns)
    return np.where([column in kept for column in blip.columns], -1, blip.term_of_column)
