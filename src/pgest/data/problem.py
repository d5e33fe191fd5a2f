"""What is to be fitted: a spec, its analysed sample, and a description of that sample."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Generic, Self

from typing_extensions import TypeVar

from pgest.arrays import Json
from pgest.data.sample import Sample
from pgest.spec.base import Spec
from pgest.terms.design import Design

S_co = TypeVar("S_co", bound=Spec, covariant=True, default=Any)


@dataclass(frozen=True)
class TreatmentSummary:
    """Each arm has a name, a code in the file, and a count of rows. The untreated arm is first.

    A dose has its `reference`, `mean`, `sd`, `low` and `high`. Its lower and higher values then
    stand for two arms, wherever the data's support for a term is judged.
    """

    column: str
    arms: list[str]
    codes: list[str]
    counts: list[int]
    dose: Json | None = None


@dataclass(frozen=True)
class DataSummary:
    """The `data` of fit.json. It describes the analysed sample, and holds no row of it."""

    name: str
    rows_read: int
    dropped: dict[str, int]  # rows, by reason
    subjects_dropped: int
    n_subjects: int
    n_rows: int
    n_censored: int
    occasions: dict[str, float]  # the min, median and max of a subject's rows
    treatment: TreatmentSummary
    outcome: str
    columns: dict[str, str]  # the file's column for each key of the spec that names one
    value_labels: dict[str, dict[str, str]]
    time: Json | None
    steps: list[int] | None  # the time steps that occur, unless they are many
    n_steps: int
    final_outcome: bool
    spreads: Json  # of the modifiers, for the figures
    text_columns: list[str]
    designs: Json
    sha256: str = ""
    readings: Sequence[str] = ()  # sentences on how the file was read
    own_covariates: int = 0  # how many the spec names; the modifiers add the rest
    set_aside: Sequence[str] = ()  # the modifiers' columns that were left out
    thin: Sequence[str] = ()  # those that stay, though too few subjects inform them
    infinite: Sequence[str] = ()  # common ones whose ratio is 0 or infinite
    step_names: Sequence[Json] = ()  # each `step` with its `name` and `time`, if results need them
    least_support: int = 0  # the fewest subjects who inform any modifier in an arm

    @classmethod
    def from_json(cls, stored: Json) -> "DataSummary":
        """pgest 0.1.0 stored no labels, so its arms' names are their codes."""
        given: Json = {own.name: stored[own.name] for own in fields(cls) if own.name in stored}
        arms = {"codes": stored["treatment"]["arms"]} | stored["treatment"]
        given.setdefault("value_labels", {})
        given["treatment"] = TreatmentSummary(**arms)
        return cls(**given)

    @property
    def is_panel(self) -> bool:
        return self.occasions["max"] > 1


@dataclass(frozen=True)
class Problem(Generic[S_co]):
    """On a resample, `summary` stays that of the whole sample.

    With `first_release`, pgest 0.1.0 stored its fit, and a refit follows that release's rules.
    `as_read` are the designs before any term was added or left out. `estimators` are a user's
    learners, by model, and `learners` reports on each learner that was tried.
    """

    spec: S_co
    sample: Sample
    summary: DataSummary
    first_release: bool = False
    as_read: Mapping[str, Design] = field(default_factory=dict)
    estimators: Mapping[str, Any] = field(default_factory=dict)
    learners: Sequence[Json] = ()

    @property
    def designs(self) -> Mapping[str, Design]:
        return self.sample.designs

    @property
    def is_fresh(self) -> bool:
        """Whether its terms may still change. A refit keeps those of the fit that it repeats."""
        return not self.first_release and self.sample.counts is None

    @property
    def discovered(self) -> list[str]:
        """The modifiers that the search made, and the spec does not have."""
        found = self.designs["searched"].terms if "searched" in self.designs else ()
        return [term for term in found if term not in self.as_read["modifiers"].terms]

    def unadapted(self) -> Self:
        """With the designs as they were read."""
        sample = replace(self.sample, designs={})
        return replace(self, sample=sample, learners=()).with_designs(self.as_read)

    def with_designs(self, designs: Mapping[str, Design]) -> Self:
        """With these designs in place of those of the same names."""
        sample = replace(self.sample, designs={**self.designs, **designs})
        stored = {name: design.to_json() for name, design in sample.designs.items()}
        return replace(self, sample=sample, summary=replace(self.summary, designs=stored))

    def with_keys(self, **keys: object) -> Self:
        """With these values for some keys of the spec."""
        return replace(self, spec=self.spec.model_copy(update=keys))
