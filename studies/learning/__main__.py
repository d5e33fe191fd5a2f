"""Measure the learners, the search, `split` and `calibrate`. Exit 1 if one misses its target."""

import sys

from studies import means
from studies.learning.cells import CELLS

if __name__ == "__main__":
    sys.exit(means.main("learning", __doc__, CELLS))
