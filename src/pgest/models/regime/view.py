"""One stage of a panel, as a study of its own with one row for each subject."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pgest.arrays import Bools, Floats, Ints
from pgest.data.panel import Panel


class Earlier(NamedTuple):
    """A variable for an earlier stage's treatment: the indicator of an `arm`, or else the dose."""

    name: str
    step: int
    arm: int | None


def rows_at(step: int, panel: Panel) -> tuple[Ints, Bools]:
    """(n,) each: a subject's row at the step, or else its first; and whether it has one there."""
    found = np.flatnonzero(panel.roles["step"] == step)
    owners = np.searchsorted(panel.starts, found, side="right") - 1
    rows, has_row = panel.starts[:-1].copy(), np.zeros(len(panel.subjects), dtype=bool)
    rows[owners], has_row[owners] = found, True
    return rows, has_row


def decided_at(step: int, panel: Panel) -> tuple[Ints, Bools]:
    """As `rows_at`, for the rows on which a treatment was chosen."""
    rows, has_row = rows_at(step, panel)
    for role in ("available", "recorded"):
        if role in panel.roles:
            has_row &= panel.roles[role][rows] > 0
    return rows, has_row


@dataclass(frozen=True)
class StageView:
    """A subject with no decision at the `step` has a row too, on which nothing is available.

    `arms` are the panel's numbers for the stage's own arms, and a dose counts as a higher one from
    `least_high`. `known` gives the panel's role for each known probability. `roles` and `variables`
    (n,) each are further ones, by the subjects' numbers.
    """

    step: int
    arms: tuple[int, ...]
    least_high: float | None
    known: Mapping[str, str]
    history: tuple[Earlier, ...]
    roles: Mapping[str, Floats] = field(default_factory=dict)
    variables: Mapping[str, Floats] = field(default_factory=dict)

    def __call__(self, panel: Panel) -> Panel:
        rows, decides = decided_at(self.step, panel)
        copied = {role: role for role in ("weights", "dose") if role in panel.roles}
        roles = {new: panel.roles[old][rows] for new, old in {**copied, **self.known}.items()}
        roles["step"], roles["available"] = np.zeros_like(rows), 1.0 * decides
        roles["outcome"] = panel.roles["outcome"][panel.starts[1:] - 1]
        if self.least_high is None:
            is_arm = panel.roles["treatment"][rows, None] == self.arms
            roles["treatment"] = 1.0 * is_arm.argmax(axis=1)
        else:
            roles["treatment"] = 1.0 * (roles["dose"] >= self.least_high)
        roles |= {name: values[panel.subjects] for name, values in self.roles.items()}
        if "earlier outcomes" in panel.roles:  # no treatment can change those, so they are noise
            roles["earlier outcomes"] = panel.roles["earlier outcomes"][rows]
            roles["outcome"] = roles["outcome"] - roles["earlier outcomes"]
        variables = {name: values[rows] for name, values in panel.variables.items()}
        variables |= {one.name: _given(one, panel) for one in self.history}
        variables |= {name: values[panel.subjects] for name, values in self.variables.items()}
        return Panel(np.arange(len(rows) + 1), panel.subjects, roles, variables)


def _given(earlier: Earlier, panel: Panel) -> Floats:
    rows, has_row = rows_at(earlier.step, panel)
    if earlier.arm is None:
        return np.asarray(has_row * panel.roles["dose"][rows])
    return np.asarray(1.0 * has_row * (panel.roles["treatment"][rows] == earlier.arm))
