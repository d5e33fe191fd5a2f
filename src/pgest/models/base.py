"""What every model takes and gives."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Self, TypeVar

from pgest.arrays import Columns, Floats, Json
from pgest.data.sample import Sample
from pgest.models.system import System
from pgest.models.targets import Comparison, PopulationEffect, Target
from pgest.spec.base import Spec
from pgest.terms.design import Design

S_co = TypeVar("S_co", bound=Spec, covariant=True)


@dataclass(frozen=True)
class Problem(Generic[S_co]):
    """A spec with its data. `summary` is that of `prepare`, and stays so on a resample.

    With `first_release`, pgest 0.1.0 stored its fit, and a refit follows that release's rules.
    """

    spec: S_co
    sample: Sample
    summary: Json
    first_release: bool = False

    @property
    def is_fresh(self) -> bool:
        """Whether its terms may still change. A refit keeps those of the fit that it repeats."""
        return not self.first_release and self.sample.counts is None

    def with_designs(self, designs: Mapping[str, Design]) -> Self:
        """With these designs in place of those of the same names."""
        sample = replace(self.sample, designs={**self.sample.designs, **designs})
        stored = {name: design.to_json() for name, design in sample.designs.items()}
        return replace(self, sample=sample, summary=self.summary | {"designs": stored})


@dataclass(frozen=True)
class LambdaPath:
    """`columns` is path.csv, and `effects` (L, k) is ψ at each λ, NaN where there is none."""

    columns: Columns
    effects: Floats
    criterion: str


@dataclass(frozen=True)
class Estimate:
    """A fit, in the k effect parameters ψ, `effects`, from which each of `targets` is made.

    `nuisance` holds the other coefficients, by part and term, in the data's units. `state` is all
    that `Model.system` needs. `details` and `diagnostics` go into fit.json as they are. `notes`
    (sentences) and `tables` (by title) are shown under the estimates. `comparisons` are needed
    only where the effect is not simply that of treatment, H·ψ. `estimand` says in plain words what
    is estimated. `problem` is given if terms were set aside, and then replaces the one fitted.
    """

    effects: Floats
    targets: list[Target]
    nuisance: dict[str, dict[str, float]]
    state: Json
    system: System | None = None
    lambda_: float | None = None
    path: LambdaPath | None = None
    details: Json = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    tables: dict[str, Columns] = field(default_factory=dict)
    diagnostics: Json = field(default_factory=dict)
    comparisons: list[Comparison] = field(default_factory=list)
    estimand: str = ""
    population: list[PopulationEffect] = field(default_factory=list)
    problem: Problem[Any] | None = None


@dataclass(frozen=True)
class Model:
    """`fit(problem, warnings, diagnose)` skips its diagnostics on a resample or in a study.

    `system(problem, state)` rebuilds the equations of a stored fit. `methods` are the inference
    methods that apply. `describe(spec)` says in a line what is fitted. With
    `compares_variances`, the sandwich gives its variances side by side.
    """

    fit: Callable[[Problem[Any], list[str], bool], Estimate]
    system: Callable[[Problem[Any], Json], System] | None
    methods: tuple[str, ...]
    describe: Callable[[Any], str]
    compares_variances: bool = False
