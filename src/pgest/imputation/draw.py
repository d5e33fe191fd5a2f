"""One variable's missing values, drawn from a Bayesian linear regression and its nearest donors.

scikit-learn fits the regression and finds the donors. A number is its prediction plus a donor's
residual, and any other value is the donor's own (Morris, White and Royston, 2014).
"""

import numpy as np
from numpy.random import Generator
from sklearn.linear_model import ridge_regression
from sklearn.neighbors import KDTree

from pgest.arrays import Floats, Ints
from pgest.numerics.linalg import symmetric_power

RIDGE = 1e-5  # for each row; it only keeps collinear predictors solvable
FEWEST_DONORS, MOST_DONORS = 5, 50
TIED = 9  # decimals of a standardized prediction


def draw(x: Floats, y: Floats, new: Floats, rng: Generator, is_number: bool) -> tuple[Ints, Floats]:
    """For each of the `new` (m, p) rows: a donor among those of x (n, p), and a value (m, c).

    y (n, c) = xβ + noise with covariance Σ. Under the flat prior, Σ* = Σ̂·ν/χ²(ν), and
    β* = β̂ + (x′x)⁻¹x′E·√Σ* for standard normal E (n, c). A donor's x·β̂ is near the row's x·β*.
    If it `is_number`, the value itself carries β*, and the donor is near x·β̂. Where predictions
    come in clumps, that keeps the few rows at a clump's edge from giving every residual.
    """
    n, c = y.shape
    center, mean = x.mean(axis=0), y.mean(axis=0)
    varies = np.ptp(x, axis=0) > 0
    x, new = (x - center)[:, varies], (new - center)[:, varies]
    noise = rng.standard_normal((n, c))
    both = np.zeros((x.shape[1], 2 * c))
    if varies.any():
        responses = np.hstack([y - mean, noise])
        both = ridge_regression(x, responses, RIDGE * n, solver="cholesky", check_input=False).T
    fitted = mean + x @ both[:, :c]
    residuals, chi_square = y - fitted, rng.chisquare(max(n - x.shape[1] - 1, 1))
    spread = symmetric_power(residuals.T @ residuals / chi_square, 0.5)
    expected = mean + new @ both[:, :c]
    predicted = expected + (noise.mean(axis=0) + new @ both[:, c:]) @ spread
    donors = _donors(fitted, expected if is_number else predicted, rng)
    return donors, predicted + residuals[donors] * np.sqrt(n / chi_square)


def _donors(fitted: Floats, predicted: Floats, rng: Generator) -> Ints:
    """One of the nearest √n/3. Rows that tie with it share its turn, by a Bayesian bootstrap."""
    count = min(max(int(len(fitted) ** 0.5 / 3), FEWEST_DONORS), MOST_DONORS, len(fitted))
    nearest = KDTree(fitted).query(predicted, count, return_distance=False)
    chosen = nearest[np.arange(len(predicted)), rng.integers(count, size=len(predicted))]
    keys = np.round(fitted @ np.sqrt(np.arange(2, fitted.shape[1] + 2)), TIED)
    order = np.argsort(keys, kind="stable")
    ends = np.append(0, np.cumsum(rng.exponential(size=len(keys))))
    low, high = (
        ends[np.searchsorted(keys[order], keys[chosen], side)] for side in ("left", "right")
    )
    return order[np.searchsorted(ends[1:], rng.uniform(low, high), "right").clip(max=len(keys) - 1)]
