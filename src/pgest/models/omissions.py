"""Score tests of the columns that a propensity or censoring model lacks."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pgest.arrays import Floats
from pgest.data.sample import Block, Sample
from pgest.models.history import Extra, extra_matrix
from pgest.numerics.distributions import chi_square_p
from pgest.numerics.linalg import independent_columns, weighted_gram
from pgest.subjects import subject_sums

CHUNKS = 2  # about 130,000 rows, which are ample to find what matters
ALREADY_IN = 1e-7  # of a column's variance, left once the model's own columns are taken out


class Fitted(NamedTuple):
    """A model on N rows: (N,) each, and its columns (N, q), of which a known one has none."""

    y: Floats
    weights: Floats
    probability: Floats
    x: Floats


class Suspect(NamedTuple):
    """Columns that are tested together, or `singly`. `label` and `term` word a failure."""

    label: str
    term: str | None
    extras: Sequence[Extra]
    singly: bool = False


def failures(
    sample: Sample, fitted: Callable[[Block], Fitted], suspects: Sequence[Suspect], size: float
) -> list[tuple[Suspect, float]]:
    """The suspects with a p-value under `size`, and those; a `singly` one keeps its worst columns.

    For columns z, the score Σ w·z·(y − p) is set against its variance net of the model's own
    scores. The variance by subject is too small when a response is rare in a column, and the
    model's own when rows are dependent, so the larger p-value of the two is taken.
    """
    extras = [extra for suspect in suspects for extra in suspect.extras]
    if not extras:
        return []
    m = len(extras)
    score, information, *grams = sample.thinned(CHUNKS).total(partial(_sums, fitted, extras))
    own = m + np.flatnonzero(independent_columns(information[m:, m:]))
    net = np.eye(len(score))[:m]
    net[:, own] = -np.linalg.solve(information[np.ix_(own, own)], information[own, :m]).T
    variances = [net @ gram @ net.T for gram in grams]
    is_new = np.diag(variances[0]) > ALREADY_IN * np.diag(grams[0])[:m]
    p_value = partial(_p_value, net @ score, variances)
    found, stop = [], 0
    for suspect in suspects:
        first, stop = stop, stop + len(suspect.extras)
        at = first + np.flatnonzero(is_new[first:stop])
        if suspect.singly:
            each = {j: len(at) * p_value(np.array([j])) for j in at.tolist()}
            if worst := [extras[j] for j in sorted(each, key=each.__getitem__) if each[j] < size]:
                found.append((suspect._replace(extras=worst), min(each.values())))
        elif len(at) and (p := p_value(at)) < size:
            found.append((suspect, p))
    return found


def _sums(
    fitted: Callable[[Block], Fitted], extras: Sequence[Extra], block: Block
) -> tuple[Floats, Floats, Floats, Floats]:
    """For [z, x]: the score, the information, and the score's variance by model and by subject."""
    y, w, p, x = fitted(block)
    both = np.hstack([extra_matrix(extras, block), x])
    scores = subject_sums(both * (w * (y - p))[:, None], block.starts)
    information = weighted_gram(both, w * p * (1 - p))
    unweighted = np.isin(w, (0, 1)).all()
    by_model = information if unweighted else weighted_gram(both, w**2 * p * (1 - p))
    return scores.sum(axis=0), information, by_model, scores.T @ scores


def _p_value(score: Floats, variances: Sequence[Floats], at: np.ndarray) -> float:
    p_values = []
    for variance in variances:
        block = variance[np.ix_(at, at)]
        if (np.diag(block) <= 0).any():
            return 1.0
        kept = at[independent_columns(block)]
        statistic = score[kept] @ np.linalg.solve(variance[np.ix_(kept, kept)], score[kept])
        p_values.append(chi_square_p(float(statistic), len(kept)))
    return max(p_values)
