"""What a results folder could tell of a single subject."""

from pgest.data.problem import DataSummary
from pgest.data.sample import Sample


def warn_of_rare_levels(sample: Sample, summary: DataSummary) -> None:
    """Of the levels that fewer than five subjects have."""
