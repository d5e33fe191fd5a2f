"""Folds of subjects, for cross-validation and cross-fitting."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from pgest.arrays import Bools, Floats, Ints
from pgest.data.sample import Block, Sample
from pgest.errors import EstimationError
from pgest.models.base import Problem
from pgest.spec.base import PenalizedSpec


def split(problem: Problem[PenalizedSpec]) -> Iterator[tuple[Sample, Sample]]:
    """For each fold, the other subjects and its own."""
    spec, sample = problem.spec, problem.sample
    folds = sample.folds(spec.folds, spec.seed)
    for fold in range(spec.folds):
        own = (folds == fold).astype(np.int64)
        if not (held := sample.resample(own)).n_subjects:
            raise EstimationError(
                f"{sample.n_subjects} subjects cannot fill {spec.folds} folds.", "Lower folds."
            )
        rest = sample.resample(1 - own)
        if not (rows := rest.total(partial(_rows_by_arm, len(sample.arms)))).all():
            raise EstimationError(
                f"One fold holds every subject who had the arm '{sample.arms[rows.argmin()]}'.",
                "There are too few of them to hold any out.",
            )
        yield rest, held


def _rows_by_arm(n_arms: int, block: Block) -> Ints:
    return np.bincount(block.treatment.astype(int), minlength=n_arms)


def failed_fold(error: EstimationError) -> EstimationError:
    return EstimationError(
        f"Without one fold of the cross-validation: {error.cause}",
        f"{error.remedy} Or use another criterion.",
    )


def warn_of_gaps(losses: Floats, eligible: Bools, warnings: list[str]) -> None:
    if failed := int((np.isnan(losses) & eligible).sum()):
        warnings.append(
            f"{failed} values of λ did not converge in some fold, and were passed over."
        )
