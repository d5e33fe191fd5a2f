"""From files to a `Problem`: a spec with its `Sample`, which is read a `Block` at a time."""

from pgest.data.problem import DataSummary, Problem
from pgest.data.sample import Block, Rows, Sample

__all__ = ["Block", "DataSummary", "Problem", "Rows", "Sample"]
