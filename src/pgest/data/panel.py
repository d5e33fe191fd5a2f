"""Validated rows of whole subjects, in subject and time order."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pgest.arrays import Ints


@dataclass(frozen=True)
class Panel:
    """N rows of n subjects. Subject i has rows `starts[i]:starts[i + 1]`, at least one.

    `subjects` (n,) numbers them from 0 within the whole sample, in an order that does not depend
    on the order of the file. `variables` (N,) each, are the values that the terms are made of.
    `roles` (N,) each, are:

    treatment  0.0 or 1.0; with many arms, the arm's number
    outcome    NaN on a censored row, which is its subject's last; otherwise finite
    step       integer time steps since the sample's first time, increasing within a subject
    available  0.0 or 1.0; only where the spec `keeps_unavailable` rows
    dose       a treatment that is a number, whose higher values are then the treated arm
    final      0.0 or 1.0; only where the outcome counts on a subject's last row alone
    recorded   0.0 on a censored row whose treatment is not known, and is a copy of the last one
    opens      0.0 on an interval that continues a row with a start and a stop
    share      how much of its interval a row was at risk for; only where some end within one
    time       the time itself; only for irregular visits, where durations are needed
    earlier outcomes  only where a regime's outcome is a sum: that of the rows before
    dropout weights  only at one stage of a regime, whose dropout is modelled over all of them
    and one for each key of `Spec.number_columns()`.
    """

    starts: Ints
    subjects: Ints
    roles: Mapping[str, NDArray[Any]]
    variables: Mapping[str, NDArray[Any]]

    def between(self, first: int, stop: int) -> "Panel":
        """The subjects at positions first..stop-1, without a copy."""
        starts = self.starts[first : stop + 1]
        return self._rows(
            slice(starts[0], starts[-1]), starts - starts[0], self.subjects[first:stop]
        )

    def repeat(self, counts: Ints) -> "Panel":
        """Each subject `counts[i]` times over, each copy as a subject of its own."""
        picked = np.repeat(np.arange(len(counts)), counts)
        sizes = np.diff(self.starts)[picked]
        starts = np.concatenate([[0], np.cumsum(sizes)])
        rows = np.arange(starts[-1]) + np.repeat(self.starts[picked] - starts[:-1], sizes)
        return self._rows(rows, starts, self.subjects[picked])

    def _rows(self, rows: slice | Ints, starts: Ints, subjects: Ints) -> "Panel":
        roles = {name: values[rows] for name, values in self.roles.items()}
        variables = {name: values[rows] for name, values in self.variables.items()}
        return Panel(starts, subjects, roles, variables)


def cut_points(starts: Ints, rows: int) -> Ints:
    """The subjects at which runs of about `rows` rows begin, and then the number of subjects."""
    cuts = np.searchsorted(starts, np.arange(0, starts[-1], rows))
    return np.unique(np.append(cuts, len(starts) - 1))
