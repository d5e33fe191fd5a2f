"""A grid of λ, the choice made on it, and the table of both."""

from collections.abc import Callable, Mapping

import numpy as np

from pgest.arrays import Bools, Columns, Floats, Ints
from pgest.errors import EstimationError, some
from pgest.spec.base import Grid, PenalizedSpec


def make_grid(spec: PenalizedSpec, largest: Callable[[], float]) -> Floats:
    """The spec's values, or ones evenly spaced in the log below `largest()`; largest first."""
    if isinstance(spec.lambda_, tuple):
        return np.unique(spec.lambda_)[::-1].astype(float)
    grid = spec.lambda_ if isinstance(spec.lambda_, Grid) else Grid()
    return np.asarray(largest() * np.geomspace(1, spec.min_ratio(), grid.n))


def lowest(values: Floats, eligible: Bools) -> int:
    """The position of the best criterion. Ties go to the larger λ."""
    usable = np.where(eligible & np.isfinite(values), values, np.inf)
    if np.isinf(usable).all():
        raise EstimationError(
            "No value of λ gives a usable fit: none converged with a finite criterion.",
            "Try larger values in lambda, or a simpler model.",
        )
    return int(usable.argmin())


def path_columns(
    lambdas: Floats, df: Floats, counts: Ints, converged: Bools, criteria: Mapping[str, Floats]
) -> Columns:
    """path.csv. Its `dric` is empty where no criterion of that name applies."""
    columns: Columns = {
        "lambda": lambdas.tolist(),
        "dric": [None] * len(lambdas),
        "df": df.tolist(),
        "n_selected": [int(n) if ok else None for n, ok in zip(counts, converged, strict=True)],
        "converged": converged.tolist(),
    }
    return columns | {name: values.tolist() for name, values in criteria.items()}


def count_selected(active: Bools, terms: Ints) -> Ints:
    """(L,): how many modifiers have a column in `active` (L, k), whose `terms` (k,) are given."""
    return active[:, np.flatnonzero(np.diff(terms)) + 1].sum(axis=1)


def warn_unconverged(lambdas: Floats, converged: Bools, why: str, warnings: list[str]) -> None:
    if failed := [f"{value:.3g}" for value in lambdas[~converged]]:
        warnings.append(
            f"The fit did not converge at {len(failed)} of {len(lambdas)} values of λ "
            f"({some(failed)}), which were left out of the selection.{why}"
        )


def warn_at_grid_end(
    lambdas: Floats, index: int, selected: Bools, own_grid: bool, warnings: list[str]
) -> None:
    """`lambdas` fall, and `selected` marks the candidates chosen at `lambdas[index]`."""
    if len(lambdas) == 1:
        return
    if index == 0 and selected.any():
        end, remedy = "largest", "Add larger values to lambda, or set lambda: auto."
    elif index == len(lambdas) - 1 and not selected.all():
        end = "smallest"
        remedy = "Add smaller values to lambda." if own_grid else "Lower lambda.min_ratio."
    else:
        return
    warnings.append(
        f"The chosen λ, {lambdas[index]:.3g}, is the {end} on the grid, so a better one may lie "
        f"beyond the end of the grid. {remedy}"
    )
