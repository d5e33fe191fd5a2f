import numpy as np
import pytest
from scipy import stats

from pgest.numerics.distributions import chi_square_p, two_sided_p, two_sided_quantile


@pytest.mark.parametrize("dof", [1, 2, 7, 30, 501])
def test_chi_square_tail_matches_scipy(dof):
    for statistic in (0, 0.01, dof, 3 * dof + 40):
        expected = stats.chi2.sf(statistic, dof)
        assert chi_square_p(statistic, dof) == pytest.approx(expected, rel=1e-9, abs=0)


def test_normal_tail_and_quantile_match_scipy():
    z = np.array([-9, 0, 1.5])
    np.testing.assert_allclose(two_sided_p(z), 2 * stats.norm.sf(abs(z)))
    assert two_sided_quantile(0.99) == pytest.approx(stats.norm.ppf(0.995))
