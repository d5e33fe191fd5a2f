"""What a design is, and the pieces that several designs share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Generic, Self, TypeVar

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from pydantic import Field, model_validator

from pgest.analysis import Analysis
from pgest.arrays import Floats, Ints, Json
from pgest.spec.sections import Section

MOST_VALUES = 250_000_000  # 2 GB of numbers

Subjects = Annotated[int, Field(ge=2)]
Occasions = Annotated[int, Field(ge=1, le=1_000)]
Coefficient = Annotated[float, Field(ge=-100, le=100)]
Columns = dict[str, NDArray[Any]]

PANEL_ROLES = {"id": "id", "time": "time", "treatment": "a", "outcome": "y"}


class PanelParameters(Section):
    """n subjects on J occasions. Parameters are single values, as a study crosses lists."""

    n: Subjects
    J: Occasions

    def width(self) -> int:
        """The number of columns, or a bound on it."""
        return 10

    @model_validator(mode="after")
    def _fits_in_memory(self) -> Self:
        if self.n * self.J * self.width() > MOST_VALUES:
            raise ValueError(f"the data would hold over {MOST_VALUES:,} values; lower n or J")
        return self


@dataclass(frozen=True)
class Simulated:
    """One data set, a spec that fits it (without `data`), and what a fit should find.

    `truth` is keyed by term, as in `coefficients.csv`. A blip term that it omits is truly 0.
    `hidden` is whatever else the design's own metrics need.
    """

    columns: Columns
    spec: Json
    truth: dict[str, float]
    modifiers: frozenset[str]
    hidden: Json = field(default_factory=dict)


P = TypeVar("P", bound=Section)


@dataclass(frozen=True)
class Design(Generic[P]):
    """`metrics` scores one fit in the design's own terms; a study reports the mean of each."""

    parameters: type[P]
    generate: Callable[[P, Generator], Simulated]
    metrics: Callable[[P, Simulated, Analysis], dict[str, float]] | None = None


def panel_with_blip(
    columns: Columns, spec: Json, main: float, slopes: Mapping[str, float]
) -> Simulated:
    """A panel in the columns of PANEL_ROLES, whose blip is a·(main + Σ slope·modifier)."""
    truth = {"a": main} | {f"a:{name}": slope for name, slope in slopes.items()}
    modifiers = frozenset(name for name, slope in slopes.items() if slope != 0)
    return Simulated(columns, PANEL_ROLES | spec, truth, modifiers)


def long_columns(wide: Columns) -> Columns:
    """Arrays of (n, J) as columns of n·J rows, after `id` and `time`, which count from 1."""
    ids, times = np.indices(wide["y"].shape) + 1
    return {name: values.ravel() for name, values in ({"id": ids, "time": times} | wide).items()}


def until_dropout(wide: Columns, leaves: Ints, unseen: Sequence[str]) -> Columns:
    """Long columns up to each subject's first 1 in `leaves` (n, J), where `unseen` are missing."""
    present = lagged(leaves).cumsum(axis=1).ravel() == 0
    wide = wide | {name: np.where(leaves, np.nan, wide[name]) for name in unseen}
    return {name: values[present] for name, values in long_columns(wide).items()}


def terms_of(analysis: Analysis, main: str, modifiers: Sequence[str]) -> Floats:
    """The estimates of a main term and of its products with the modifiers."""
    targets = {target.name: target for target in analysis.results.fit.targets}
    names = [main, *(f"{main}:{name}" for name in modifiers)]
    return np.array([targets[name].value(analysis.results.fit.effects) for name in names])


def lagged(values: NDArray[Any]) -> NDArray[Any]:
    """The previous occasion's values, and 0 at the first, (n, J)."""
    return np.pad(values[:, :-1], ((0, 0), (1, 0)))


def draw_logistic(log_odds: Floats, rng: Generator) -> Ints:
    """1 with probability expit(log_odds), else 0."""
    return (rng.logistic(size=log_odds.shape) < log_odds).astype(np.int64)
