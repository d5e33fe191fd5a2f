"""Corrections for a sandwich's tendency to be too small when subjects are few."""

from typing import NamedTuple

from pgest.engine.system import System
from pgest.errors import EstimationError
from pgest.inference.support import FEW, Support

FEW_SUBJECTS = 100
SUBJECTS_PER_TERM = 10


class Correction(NamedTuple):
    """Multiply a variance by `factor`, and use Student's t with `dof`, if there are any."""

    name: str
    factor: float
    dof: float | None

    @property
    def leverage(self) -> bool:
        return self.name == "leverage"


def correction(system: System, wanted: str, automatic: str | None = None) -> Correction:
    """`df` is Lok's n/(n − k), and both it and `leverage` use t with n − k, for k effect terms.

    `auto` means `automatic`, or by default `leverage` when subjects are few.
    """
    n, k = system.sample.n_subjects, int(system.active[: system.n_effects].sum())
    if n <= k:
        raise EstimationError(
            f"{n:,} subjects cannot give a variance for {k:,} effect terms.",
            "Use fewer modifiers, or check that id names the column that tells subjects apart.",
        )
    if wanted == "auto":
        few = n < max(FEW_SUBJECTS, SUBJECTS_PER_TERM * k)
        wanted = automatic or ("leverage" if few else "none")
    return Correction(
        wanted, n / (n - k) if wanted == "df" else 1, None if wanted == "none" else n - k
    )


def leverage_matters(system: System, support: Support | None) -> bool:
    """Whether few subjects inform some term, or the outcome is modelled on few rows a term."""
    if support is not None and support.leverages.max() > 1 / FEW:
        return True
    return system.overfitted or system.sample.n_rows < SUBJECTS_PER_TERM * system.active.sum()
