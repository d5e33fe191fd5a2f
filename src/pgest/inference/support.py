"""How many subjects inform an estimate, which sets its degrees of freedom.

If subject i is expected to add vᵢ to an estimate's variance, then (Σ vᵢ)²/Σ vᵢ² subjects inform it
in effect (Satterthwaite, 1946). The vᵢ come from the design and the weights. The residuals would
not do, since a subject who alone informs a term has a residual of 0.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pgest.arrays import Bools, Floats, Json
from pgest.data.sample import Block
from pgest.models.system import Equations, System
from pgest.subjects import subject_sums

ENOUGH = 50  # subjects, from which a normal quantile serves
FEW = 20  # below this, leverage matters too
TOO_FEW = 4  # below this, there is no interval
AMPLE_SUPPORT = 2_000  # with so many for each modifier, a part of a large sample tells enough
CHUNKS = 2


@dataclass(frozen=True)
class Support:
    """The `weak` (t, k) combinations of ψ, each informed by `subjects` (t,), fewer than ENOUGH.

    `working` (k, k) is ψ's covariance as the design has it. `uses_t` says whether the subjects
    also set the degrees of freedom.
    """

    weak: Floats
    subjects: Floats
    working: Floats
    uses_t: bool

    @classmethod
    def from_json(cls, stored: Json) -> "Support":
        arrays = (np.array(stored[key], dtype=float) for key in ("weak", "subjects", "working"))
        weak, subjects, working = arrays
        return cls(weak, subjects, working, stored["uses_t"])

    def subjects_for(self, weights: Floats) -> Floats:
        """(m,), for any combinations (m, k); infinite where there are ENOUGH.

        A combination whose squared correlation with a weak one is ρ² owes that share of its
        variance to the same ν subjects, and so is informed by about ν/ρ⁴.
        """
        own = ((weights @ self.working) * weights).sum(axis=1)
        theirs = ((self.weak @ self.working) * self.weak).sum(axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = (weights @ self.working @ self.weak.T) ** 2 / np.outer(own, theirs)
            subjects = np.fmin.reduce(self.subjects / shares**2, axis=1, initial=np.inf)
        return np.where(subjects < ENOUGH, np.round(subjects, 1), np.inf)


def find_support(
    system: System, bread: Floats, weights: Floats, thin: Bools, least: int, uses_t: bool
) -> Support | None:
    """None if ENOUGH subjects inform each of the combinations `weights` (t, k) of ψ.

    `bread` (k, p) turns scores into errors of ψ. The `thin` (t,) ones are known to have too few
    subjects in one arm, and no modifier has fewer than `least` in any.
    """
    sample = system.sample.thinned(CHUNKS) if least >= AMPLE_SUPPORT else system.sample
    working, sums, squares = sample.total(
        partial(_sums, system.equations, system.theta, bread, weights)
    )
    subjects = np.divide(sums**2, squares, out=np.full(len(sums), np.inf), where=squares > 0)
    subjects *= system.sample.n_subjects / sample.n_subjects
    subjects[thin & (sums > 0)] = 1
    weak = subjects < ENOUGH
    return Support(weights[weak], subjects[weak], working, uses_t) if weak.any() else None


def _sums(
    equations: Equations, theta: Floats, bread: Floats, weights: Floats, block: Block
) -> tuple[Floats, Floats, Floats]:
    """The working covariance (k, k), and Σ vᵢ and Σ vᵢ², (t,) each."""
    rows = equations(block, theta)
    pulls = (bread @ rows.instrument.T).T
    if rows.spread:
        pulls *= rows.spread()[:, None]
    shares = subject_sums((weights @ pulls.T).T ** 2, rows.starts)
    return pulls.T @ pulls, shares.sum(axis=0), (shares**2).sum(axis=0)
