"""What is done once or in parts, against the plain calculation."""

import numpy as np
import pytest
from sklearn.linear_model import LassoLars

from pgest.data.sums import sum_of
from pgest.numerics.elimination import Elimination
from pgest.numerics.lasso import solve_warm
from pgest.numerics.moments import Moments
from pgest.numerics.penalties import Groups

pytestmark = pytest.mark.exact


def test_the_table_gives_the_whole_system_inside_its_range_and_out():
    rng, m, p = np.random.default_rng(0), 3, 7
    base, slope = np.eye(p, p + 1) * 9 + rng.normal(size=(p, p + 1)), rng.normal(size=(p, p + 1))

    def system(alpha):
        return base + slope * (alpha / (1 + alpha))[:, :, None]

    theta = np.zeros((5, p))
    theta[:, 0] = [0.1, 0.4, 0.25, 0.9, -0.3]  # the first two are the table's ends
    tabulated = Elimination(lambda t: (2 + t[:, 0], t[:, :1]), system, m, p).tabulated(theta[:2])
    assert 0.4 < tabulated.table.high < 0.9
    with np.errstate(invalid="ignore"):
        reduced = tabulated.at(theta)
    b = np.linalg.solve(reduced.w, reduced.g[..., None])[..., 0]
    whole = system(theta[:, :1])
    expected = np.linalg.solve(whole[..., :-1], whole[..., -1:])[..., 0]
    np.testing.assert_allclose(np.c_[b, reduced.others(b, np.ones(5, bool))], expected, atol=1e-9)
    inverse = np.linalg.inv(whole[..., :-1] / (2 + theta[:, :1, None]))
    np.testing.assert_allclose(np.linalg.inv(reduced.w), inverse[:, :m, :m], atol=1e-9)


@pytest.mark.parametrize("lam", [0.3, 0.01, 0.001])
def test_a_lasso_with_more_columns_than_rows_matches_lars(lam):
    rng = np.random.default_rng(1)
    x, y = rng.normal(size=(20, 50)), rng.normal(size=20)
    ones = np.ones(50)
    found = solve_warm(
        x.T @ x / 20, x.T @ y / 20, lam * ones, ones, Groups(np.arange(50)), 1e-10 * ones
    )
    expected = LassoLars(lam, fit_intercept=False).fit(x, y).coef_
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_moments_add_without_losing_digits():
    values = 1e9 + np.random.default_rng(2).normal(size=100)
    total = sum(map(Moments.of, np.split(values, [0, 1, 30, 30])), Moments())
    assert (total.count, total.low, total.high) == (100, values.min(), values.max())
    assert total.mean == pytest.approx(values.mean(), abs=1e-6)
    assert total.std == pytest.approx(values.std(), rel=1e-6)


def test_a_sum_in_place_leaves_its_parts_alone():
    parts = [(np.ones(2), {"a": np.ones(1)}, [1]), (np.ones(2), {"a": np.ones(1), "b": 3}, [2])]
    array, named, joined = sum_of([*parts, parts[0]])
    assert (list(array), named["a"][0], named["b"], joined) == ([3, 3], 3, 3, [1, 2, 1])
    assert all(part[0].sum() == 2 and part[1]["a"][0] == 1 for part in parts)
