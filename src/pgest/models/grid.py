"""Warnings about a grid of λ and the choice made on it."""

from pgest.arrays import Bools, Floats
from pgest.errors import some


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
