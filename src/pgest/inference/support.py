"""How many subjects inform an estimate, which sets its degrees of freedom.

If subject i is expected to add vᵢ to an estimate's variance, then ν = (Σ vᵢ)²/Σ vᵢ² subjects inform
it in effect (Satterthwaite, 1946). The vᵢ come from the design and the weights. The residuals would
not do, since a subject who alone informs a term has a residual of 0.

Fitting uses up a share h of those subjects' residuals, their mean leverage, and leaves ν·(1 − h)
degrees of freedom. So m subjects who hold a rare level leave m − 1, and a few with large weights
leave nearly ν.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pgest.arrays import Bools, Floats, Json
from pgest.data import Block
from pgest.data.holders import AMPLE, CHUNKS
from pgest.engine.system import Equations, System
from pgest.errors import EstimationError
from pgest.numerics.sandwich import RowEquations
from pgest.subjects import subject_sums

ENOUGH = 50  # subjects, from which a normal quantile serves
FEW = 20  # below this, a normal quantile is far off, and a leverage above its inverse matters
TOO_FEW = 4  # below this, and with a leverage above its inverse, there is no interval
FEW_SUBJECTS = 100
SUBJECTS_PER_TERM = 10


class Informed(NamedTuple):
    """For m combinations, (m,) each. The first two are infinite where there are ENOUGH."""

    subjects: Floats
    dofs: Floats
    lacking: Bools

    @classmethod
    def amply(cls, m: int) -> "Informed":
        return cls(np.full(m, np.inf), np.full(m, np.inf), np.zeros(m, dtype=bool))


@dataclass(frozen=True)
class Support:
    """The `weak` (t, k) combinations of ψ, with their ν, `subjects` (t,), and h, `leverages` (t,).

    `working` (k, k) is ψ's covariance as the design has it. `uses_t` says whether the intervals
    take their degrees of freedom from here.
    """

    weak: Floats
    subjects: Floats
    leverages: Floats
    working: Floats
    uses_t: bool

    @classmethod
    def from_json(cls, stored: Json) -> "Support":
        arrays = {key: np.array(value) for key, value in stored.items() if key != "uses_t"}
        return cls(**arrays, uses_t=stored["uses_t"])

    def of(self, weights: Floats) -> Informed:
        """For any combinations (m, k).

        One whose squared correlation with a weak one is ρ² owes that share of its variance to the
        same ν subjects, and so is informed by about ν/ρ⁴.
        """
        own = ((weights @ self.working) * weights).sum(axis=1)
        theirs = ((self.weak @ self.working) * self.weak).sum(axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = (weights @ self.working @ self.weak.T) ** 2 / np.outer(own, theirs)
            each = np.nan_to_num(self.subjects / shares**2, nan=np.inf, posinf=np.inf)
        each[each >= ENOUGH] = np.inf
        dofs = np.maximum((each - self.subjects * self.leverages).min(axis=1), 1)
        lacking = ((each < TOO_FEW) & (self.leverages > 1 / TOO_FEW)).any(axis=1)
        return Informed(np.round(each.min(axis=1), 1), np.round(dofs, 1), lacking)


class Bread(NamedTuple):
    """An estimate's rows (k, p) of J⁻¹, and of its transpose, since J need not be symmetric."""

    left: Floats
    right: Floats


def find_support(
    system: System, bread: Bread, weights: Floats, thin: Bools, least: int, uses_t: bool
) -> Support | None:
    """None if ENOUGH subjects inform each of the combinations `weights` (t, k) of ψ.

    The `thin` (t,) ones are known to have too few subjects in one arm, and no modifier has fewer
    than `least` in any.
    """
    sample = system.sample.thinned(CHUNKS) if least >= AMPLE else system.sample
    at = (system.equations, system.theta)
    working, sums, squares = sample.total(partial(_variance_sums, *at, bread.left, weights))
    subjects = np.divide(sums**2, squares, out=np.full(len(sums), np.inf), where=squares > 0)
    subjects *= system.sample.n_subjects / sample.n_subjects
    subjects[sums > 0] = np.minimum(subjects[sums > 0], system.most_subjects)
    thin = thin & (sums > 0)
    if not (weak := (subjects < ENOUGH) | thin).any():
        return None
    own = Bread(weights[weak] @ bread.left, weights[weak] @ bread.right)
    information, products = sample.total(partial(_leverage_sums, *at, own))
    leverages = np.clip(products / (sums[weak] * information), 0, 1)
    leverages[thin[weak]] = 1
    subjects = np.where(thin, np.minimum(subjects, TOO_FEW - 1), subjects)
    return Support(weights[weak], subjects[weak], leverages, working, uses_t)


def _pulls(rows: RowEquations, left: Floats) -> Floats:
    """(N, t): the standard deviation that each row adds to each estimate."""
    pulls = (left @ rows.instrument.T).T
    return pulls * rows.spread()[:, None] if rows.spread else pulls


def _variance_sums(
    equations: Equations, theta: Floats, left: Floats, weights: Floats, block: Block
) -> tuple[Floats, Floats, Floats]:
    """The working covariance (k, k), and Σ vᵢ and Σ vᵢ², (t,) each."""
    rows, used = equations(block, theta), left.any(axis=1)  # a dropped term has no pull
    pulls, working = _pulls(rows, left[used]), np.zeros((len(left), len(left)))
    working[np.ix_(used, used)] = pulls.T @ pulls
    shares = subject_sums((weights[:, used] @ pulls.T).T ** 2, rows.starts)
    return working, shares.sum(axis=0), (shares**2).sum(axis=0)


def _leverage_sums(
    equations: Equations, theta: Floats, bread: Bread, block: Block
) -> tuple[Floats, Floats]:
    """Σ uᵢ and Σ uᵢvᵢ, (t,) each, where uᵢ is subject i's information about the estimate."""
    rows = equations(block, theta)
    both = (rows.instrument @ bread.left.T) * (rows.gradient() @ bread.right.T)
    information = np.abs(subject_sums(both, rows.starts))
    shares = subject_sums(_pulls(rows, bread.left) ** 2, rows.starts)
    return information.sum(axis=0), (information * shares).sum(axis=0)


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
