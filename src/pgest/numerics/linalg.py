"""Linear algebra that reports a singular matrix instead of working round it."""

from collections.abc import Sequence

import numpy as np

from pgest.arrays import Bools, Floats, Ints
from pgest.errors import EstimationError

# A column counts as dependent when the others leave less than this share of its sum of squares.
DEPENDENCE = 1e-10
# Or less than this times Σ w², for its coefficients w on them, since rounding grows with those.
# They are large after columns as alike as a year and its square.
ROUNDING = 1e-14
FEW_ROWS = 4


def solve_each(matrices: Floats, right: Floats) -> Floats:
    """Solve (L, p, p) against (L, p, c). A singular member of the batch gives NaN."""
    try:
        return np.asarray(np.linalg.solve(matrices, right), dtype=float)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(right.shape, np.nan)
        return np.concatenate(
            [solve_each(m[None], r[None]) for m, r in zip(matrices, right, strict=True)]
        )


def inverse(matrix: Floats, what: str, remedy: str, corner: Floats | None = None) -> Floats:
    """The inverse of (p, p), or an EstimationError that says that `what` is singular.

    `corner` is the inverse of its last rows and columns, if that is known.
    """
    if not matrix.size:
        return matrix
    if corner is None:
        result = solve_each(matrix[None], np.eye(len(matrix))[None])[0]
    else:
        k = len(matrix) - len(corner)
        left = np.hstack([np.eye(k), -matrix[:k, k:] @ corner])
        right = np.vstack([np.eye(k), -corner @ matrix[k:, :k]])
        result = right @ solve_each((left @ matrix[:, :k])[None], left[None])[0]
        result[k:, k:] += corner
    # Each product is a variance inflation factor, so the test is free of units.
    inflation = np.abs(np.diag(result) * np.diag(matrix))
    if not np.isfinite(result).all() or inflation.max() > 0.1 / DEPENDENCE**1.2:
        raise EstimationError(f"{what} is singular.", remedy)
    return result


def first_dependence(gram: Floats) -> list[int]:
    """The first column of X that earlier ones determine, then those; [] if X′X (p, p) is regular.

    A Cholesky factorisation in column order: the first pivot that vanishes marks the column.
    """
    size = np.sqrt(np.diag(gram))
    if (size == 0).any():
        return [int(np.argmin(size))]
    unit = gram / np.outer(size, size)
    if _regular(unit):
        return []
    low, high = 1, len(unit)  # the leading `low` columns are regular, the leading `high` are not
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if _regular(unit[:middle, :middle]) else (low, middle)
    weights = np.abs(np.linalg.solve(unit[:low, :low], unit[:low, low]))
    return [low, *np.flatnonzero(weights > 1e-4 * weights.max()).tolist()]


def independent_columns(gram: Floats) -> Bools:
    """(p,): the columns of X that the earlier ones do not determine, from X′X (p, p)."""
    kept = np.ones(len(gram), dtype=bool)
    if not len(gram) or not first_dependence(gram):
        return kept
    left = gram.copy()  # X′X net of the columns that are kept so far
    net, squares = np.eye(len(gram)), np.diag(gram)  # each net column, in terms of X's
    for j in range(len(gram)):
        least = max(DEPENDENCE * squares[j], ROUNDING * net[j] ** 2 @ squares)
        kept[j] = left[j, j] > least > 0
        if kept[j]:
            net[j + 1 :, : j + 1] -= np.outer(left[j + 1 :, j] / left[j, j], net[j, : j + 1])
            left[j:, j:] -= np.outer(left[j:, j], left[j, j:] / left[j, j])
    return kept


def dependent_columns(gram: Floats, columns: Sequence[str], order: Sequence[str]) -> list[str]:
    """Those of `order` that the ones before them determine, given the Gram of `columns`."""
    position = {column: j for j, column in enumerate(columns)}
    at = [position[column] for column in order]
    kept = independent_columns(gram[np.ix_(at, at)])
    return [column for column, on in zip(order, kept, strict=True) if not on]


def _regular(unit: Floats) -> bool:
    try:
        root = np.linalg.cholesky(unit)
    except np.linalg.LinAlgError:
        return False
    least = np.diag(root).min() ** 2
    if not DEPENDENCE < least < np.sqrt(DEPENDENCE):
        return bool(least > DEPENDENCE)
    return bool((np.linalg.inv(root) ** 2).sum(axis=1).max() < 1 / ROUNDING)


def symmetric_power(matrix: Floats, power: float) -> Floats:
    """M^power for a positive semi-definite (p, p) M; definite if the power is negative."""
    values, vectors = np.linalg.eigh(matrix)
    # Rounding can leave a zero eigenvalue of a sum of squares slightly negative.
    return np.asarray((vectors * np.maximum(values, 0) ** power) @ vectors.T)


def whitening(moments: Floats, terms: Ints) -> Floats:
    """W (k, k), block-diagonal: (Z′Z/N)^−½ for the columns Z of each term that has several.

    The length of a term's coefficients in x·W is then the same for every coding of it. `moments`
    (k, k) is x′x/N for the standardized x. `terms` (k,) has −1 for a column to leave.
    """
    whole = np.eye(len(terms))
    labels, widths = np.unique(terms[terms >= 0], return_counts=True)
    for own in (np.ix_(terms == label, terms == label) for label in labels[widths > 1]):
        values, vectors = np.linalg.eigh(moments[own])
        values[values <= DEPENDENCE] = 1  # a level that a fold or a resample lacks has no scale
        whole[own] = vectors / np.sqrt(values) @ vectors.T
    return whole


def weighted_gram(x: Floats, weights: Floats) -> Floats:
    """X′ diag(w) X for (N, p) X and weights w ≥ 0, as the cheaper symmetric product."""
    scaled = x * np.sqrt(weights)[:, None]
    return scaled.T @ scaled


def side_by_side(*parts: tuple[Floats | float, Floats]) -> Floats:
    """[f₁·X₁, f₂·X₂, …], column-major, for factors f (N,) and X (N, ·), with no spare copy."""
    edges = np.cumsum([0, *(x.shape[1] for _, x in parts)])
    joined = np.empty((len(parts[0][1]), edges[-1]), order="F")
    for (factors, x), first, stop in zip(parts, edges, edges[1:], strict=False):
        np.multiply(x, np.reshape(factors, (-1, 1)), out=joined[:, first:stop])
    return joined


def profile(matrix: Floats, kept: int) -> Floats:
    """The Schur complement M₁₁ − M₁₂ M₂₂⁻¹ M₂₁, where block 1 is the first `kept` indices."""
    rest = np.linalg.solve(matrix[kept:, kept:], matrix[kept:, :kept])
    return np.asarray(matrix[:kept, :kept] - matrix[:kept, kept:] @ rest)


def block_diagonal(blocks: Sequence[Floats] | Floats) -> Floats:
    """The square `blocks` along the diagonal, and 0 elsewhere."""
    edges = np.cumsum([0, *map(len, blocks)])
    whole = np.zeros((edges[-1], edges[-1]))
    for block, first, stop in zip(blocks, edges, edges[1:], strict=False):
        whole[first:stop, first:stop] = block
    return whole


def row_products(x: Floats, y: Floats) -> Floats:
    """(N,): the inner product of each row of X (N, p) with the same row of Y."""
    return np.asarray(np.einsum("ij,ij->i", x, y))


def row_totals(weights: Floats, x: Floats) -> Floats:
    """W·X (..., p), for weights (..., N) and X (N, p).

    BLAS does a few rows faster one at a time, and `np.dot` lets other threads run meanwhile.
    """
    if weights.ndim == 2 and 0 < len(weights) <= FEW_ROWS:
        return np.array([np.dot(row, x) for row in np.ascontiguousarray(weights)])
    return np.asarray(np.dot(weights, x))
