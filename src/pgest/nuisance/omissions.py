"""Score tests of the columns that a propensity or censoring model lacks."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pgest.arrays import Bools, Floats, Ints
from pgest.data import Block, Sample
from pgest.nuisance.history import Extra, extra_matrix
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
    model's own when rows are dependent, so the larger p-value of the two is taken. The worst
    suspect then counts as part of the model, so that the others are not blamed for it.
    """
    extras = [extra for suspect in suspects for extra in suspect.extras]
    if not extras:
        return []
    sums = sample.thinned(CHUNKS).total(partial(_sums, fitted, extras))
    edges = np.cumsum([0, *(len(suspect.extras) for suspect in suspects)])
    waiting = {j: np.arange(edges[j], edges[j + 1]) for j in range(len(suspects))}
    included, found = np.arange(len(extras), len(sums[0])), []
    while waiting:
        test = partial(_test, *_net_of(included, len(extras), sums), size)
        results = {j: test(at, suspects[j].singly) for j, at in waiting.items()}
        worst = min(results, key=lambda j: results[j][0])
        p_value, at = results[worst]
        if p_value >= size:
            break
        found.append((suspects[worst]._replace(extras=[extras[j] for j in at]), p_value))
        included = np.append(included, at)
        del waiting[worst]
    return found


def _net_of(
    included: Ints, count: int, sums: Sequence[Floats]
) -> tuple[Floats, list[Floats], Bools]:
    """The first columns' scores and two variances, net of the `included`; and which are new."""
    score, information, *grams = sums
    own = included[independent_columns(information[np.ix_(included, included)])]
    net = np.eye(count, len(score))
    net[:, own] -= np.linalg.solve(information[np.ix_(own, own)], information[own, :count]).T
    variances: list[Floats] = [net @ gram @ net.T for gram in grams]
    return net @ score, variances, np.diag(variances[0]) > ALREADY_IN * np.diag(grams[0])[:count]


def _test(
    score: Floats, variances: list[Floats], is_new: Bools, size: float, at: Ints, singly: bool
) -> tuple[float, Ints]:
    """The p-value of the columns `at`, and those of them that are to blame."""
    if not len(at := at[is_new[at]]):
        return 1.0, at
    if not singly:
        return _p_value(score, variances, at), at
    each = np.array([len(at) * _p_value(score, variances, one) for one in at[:, None]])
    return float(each.min()), at[each < size]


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


def _p_value(score: Floats, variances: Sequence[Floats], at: Ints) -> float:
    p_values = []
    for variance in variances:
        block = variance[np.ix_(at, at)]
        if (np.diag(block) <= 0).any():
            return 1.0
        kept = at[independent_columns(block)]
        statistic = score[kept] @ np.linalg.solve(variance[np.ix_(kept, kept)], score[kept])
        p_values.append(chi_square_p(float(statistic), len(kept)))
    return max(p_values)
