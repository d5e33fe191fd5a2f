import itertools

import numpy as np
import pytest

from pgest.numerics.penalties import Groups
from pgest.numerics.subset_search import SubsetCriterion


def test_search_reaches_the_minimum_of_the_literal_formula():
    root = np.eye(6) + 0.2 * np.random.default_rng(0).standard_normal((6, 6))
    covariance, estimate = root @ root.T, np.array([6, 0.5, 4, 0.2, -0.8, -5])
    criterion, groups = SubsetCriterion(estimate, np.linalg.inv(covariance), 4), [0, 1, 2, 2, 3, 4]

    def literal(members):
        out = estimate[~members]
        return (
            out @ np.linalg.solve(covariance[np.ix_(~members, ~members)], out) + 4 * members.sum()
        )

    every = [np.array(on)[groups] for on in itertools.product([False, True], repeat=5)]
    assert criterion.of_each(np.array(every)) == pytest.approx([literal(m) for m in every])
    found = criterion.improve(np.arange(6) == 1, Groups(np.array(groups)))
    assert list(found) == list(min(every, key=literal))
