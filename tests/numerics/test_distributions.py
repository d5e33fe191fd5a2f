import numpy as np
import pytest
from scipy import stats

from pgest.numerics.distributions import beta_below, chi_square_p, two_sided_p, two_sided_quantile


@pytest.mark.parametrize("dof", [1, 2, 7, 30, 501])
def test_chi_square_tail_matches_scipy(dof):
    for statistic in (0, 0.01, dof, 3 * dof + 40):
        expected = stats.chi2.sf(statistic, dof)
        assert chi_square_p(statistic, dof) == pytest.approx(expected, rel=1e-9, abs=0)


def test_normal_tail_and_quantile_match_scipy():
    z = np.array([-9, 0, 1.5])
    np.testing.assert_allclose(two_sided_p(z), 2 * stats.norm.sf(abs(z)))
    assert two_sided_quantile(0.99) == pytest.approx(stats.norm.ppf(0.995))


@pytest.mark.parametrize("dof", [1, 1.3, 4, 29.5, 5000, 1e6])
def test_students_t_matches_scipy(dof):
    t = np.array([-40, -2, 0, 0.01, 3])
    np.testing.assert_allclose(two_sided_p(t, dof), 2 * stats.t.sf(abs(t), dof), rtol=1e-6)
    for level in (0.5, 0.95, 0.9999):
        expected = stats.t.ppf((1 + level) / 2, dof)
        assert two_sided_quantile(level, dof) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(("a", "b"), [(0.5, 0.5), (85, 15), (10, 0.5), (1e5, 40)])
def test_the_beta_law_matches_scipy(a, b):
    for share in (1e-8, 0.05, 0.5, 0.99):
        assert beta_below(stats.beta.ppf(share, a, b), a, b) == pytest.approx(share, rel=1e-6)
