"""Selection for any model: the grid of λ, the fits along it, the choice, and its table."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pgest.arrays import Bools, Columns, Floats
from pgest.caveats import warn
from pgest.data import Problem, Sample
from pgest.errors import EstimationError, some
from pgest.spec.base import PenalizedSpec
from pgest.spec.sections import Grid


def make_grid(spec: PenalizedSpec, largest: Callable[[], float]) -> Floats:
    """The spec's values, or ones evenly spaced in the log below `largest()`; largest first."""
    if isinstance(spec.lambda_, tuple):
        return np.unique(spec.lambda_)[::-1].astype(float)
    grid = spec.lambda_ if isinstance(spec.lambda_, Grid) else Grid()
    return np.asarray(largest() * np.geomspace(1, spec.min_ratio(), grid.n))


@dataclass(frozen=True)
class Path:
    """The fits at L values of λ, the largest first."""

    lambdas: Floats  # (L,)
    theta: Floats  # (L, p), exactly 0 for a dropped term, and NaN where there is no convergence
    active: Bools  # (L, p)

    @property
    def converged(self) -> Bools:
        return np.isfinite(self.theta[:, 0])

    @property
    def df(self) -> Floats:
        """(L,): each fit's degrees of freedom."""
        return np.where(self.converged, self.active.sum(axis=1), np.nan)

    def usable(self, why: str = "", explained: Bools | bool = False) -> Bools:
        """(L,): the fits that converged. A warning, which ends with `why`, counts the others that
        are not `explained` (L,) elsewhere.
        """
        if failed := [f"{value:.3g}" for value in self.lambdas[~(self.converged | explained)]]:
            warn(
                "not-converged",
                f"The fit did not converge at {len(failed)} of {len(self.lambdas)} values of λ "
                f"({some(failed)}), which were left out of the selection.{why}",
            )
        return self.converged

    def warn_at_end(self, spec: PenalizedSpec, index: int, candidates: Bools) -> None:
        """If the chosen `index` ends the grid, and the `candidates` (p,) could go further."""
        selected = self.active[index, candidates]
        if len(self.lambdas) == 1:
            return
        if index == 0 and selected.any():
            end, remedy = "largest", "Add larger values to lambda, or set lambda: auto."
        elif index < len(self.lambdas) - 1 or selected.all():
            return
        elif isinstance(spec.lambda_, tuple):
            end, remedy = "smallest", "Add smaller values to lambda."
        else:
            end, remedy = "smallest", "Lower lambda.min_ratio."
        warn(
            "grid-end",
            f"The chosen λ, {self.lambdas[index]:.3g}, is the {end} on the grid, so a better one "
            f"may lie beyond the end of the grid. {remedy}",
        )


class Choice(NamedTuple):
    """A criterion's `values` (L,), its `best` λ, and any set (p,) to `refit` with no penalty."""

    criterion: str
    values: Floats
    best: int
    refit: Bools | None = None

    @classmethod
    def lowest(cls, criterion: str, values: Floats, eligible: Bools) -> "Choice":
        """Ties go to the larger λ."""
        usable = np.where(eligible & np.isfinite(values), values, np.inf)
        if np.isinf(usable).all():
            raise EstimationError(
                "No value of λ gives a usable fit: none converged with a finite criterion.",
                "Try larger values in lambda, or a simpler model.",
            )
        return cls(criterion, values, int(usable.argmin()))

    @classmethod
    def cross_validated(cls, losses: Floats, eligible: Bools) -> "Choice":
        """By the held-out losses (L,), which are NaN where some fold did not converge."""
        if eligible.any() and np.isnan(losses[eligible]).all():
            raise EstimationError(
                "No value of λ has a fit in every fold of the cross-validation.",
                "Use another criterion, or fewer terms.",
            )
        if failed := int((np.isnan(losses) & eligible).sum()):
            said = f"{failed} values of λ did not converge in some fold, and were passed over."
            warn("not-converged", said)
        return cls.lowest("cv", losses, eligible)


@dataclass(frozen=True)
class Selection:
    """A path and the choice on it.

    `columns` (L,) each are more of path.csv, such as other criteria. `modifiers` (L, k) are the
    selected columns of that design, where they are not simply the first k of θ.
    """

    path: Path
    choice: Choice
    columns: Mapping[str, Floats]
    modifiers: Bools | None = None

    @property
    def lambda_(self) -> float:
        return float(self.path.lambdas[self.choice.best])

    def table(self, problem: Problem) -> Columns:
        """path.csv. Its `dric` is empty where no criterion of that name applies."""
        path = self.path
        first_columns = np.flatnonzero(np.diff(problem.designs["modifiers"].term_of_column)) + 1
        selected = path.active if self.modifiers is None else self.modifiers
        counts = zip(selected[:, first_columns].sum(axis=1).tolist(), path.converged, strict=True)
        columns = {**self.columns, self.choice.criterion: self.choice.values}
        return {
            "lambda": path.lambdas.tolist(),
            "dric": [None] * len(path.lambdas),
            "df": path.df.tolist(),
            "n_selected": [count if converged else None for count, converged in counts],
            "converged": path.converged.tolist(),
        } | {name: values.tolist() for name, values in columns.items()}


@dataclass(frozen=True, kw_only=True)
class TabledSelection(Selection):
    """One whose `rows` of path.csv do not follow from the modifiers' design."""

    rows: Columns

    def table(self, problem: Problem) -> Columns:
        return self.rows


def split(problem: Problem[PenalizedSpec]) -> Iterator[tuple[Sample, Sample]]:
    """For each fold of subjects, the other subjects and its own."""
    spec, sample = problem.spec, problem.sample
    folds, n_arms = sample.folds(spec.folds, spec.seed), len(sample.arms)
    for fold in range(spec.folds):
        own = (folds == fold).astype(np.int8)  # a sample holds it, so it must be small
        if not (held := sample.resample(own)).n_subjects:
            raise EstimationError(
                f"{sample.n_subjects} subjects cannot fill {spec.folds} folds.", "Lower folds."
            )
        rest = sample.resample(1 - own)
        rows = rest.total(lambda block: np.bincount(block.treatment.astype(int), minlength=n_arms))
        if not rows.all():
            raise EstimationError(
                f"One fold holds every subject who had the arm '{sample.arms[rows.argmin()]}'.",
                "There are too few of them to hold any out.",
            )
        yield rest, held


def failed_fold(error: EstimationError) -> EstimationError:
    return EstimationError(
        f"Without one fold of the cross-validation: {error.cause}",
        f"{error.remedy} Or use another criterion.",
    )
