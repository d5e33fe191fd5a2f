"""A fitted score, written out in the data's units so that it can be worked by hand."""

from functools import partial

import numpy as np

from pgest.arrays import Floats, Ints
from pgest.data import Block, Sample

FEWEST_DIGITS, EXACT_DIGITS = 4, 17
ACCURACY = 1e-3  # of the largest score, in the formula as it is printed


def rule_as_text(
    sample: Sample, psi: Floats, goal: str, arms: tuple[str, str] | None = None
) -> str:
    """For the modifiers' ψ (k,). It gives the same decisions as `predict`.

    `arms` name the treatment and its alternative, where "treat" would not say which.
    """
    sign = 1 if goal == "maximize" else -1
    if not psi[1:].any():
        if arms:
            return f"give everyone {arms[0] if sign * psi[0] > 0 else arms[1]}"
        return "treat everyone" if sign * psi[0] > 0 else "treat no one"
    condition = f"{formula(sample, psi)} {'>' if sign > 0 else '<'} 0"
    return (
        f"give {arms[0]} if {condition}, and otherwise {arms[1]}"
        if arms
        else f"treat if {condition}"
    )


def formula(sample: Sample, psi: Floats) -> str:
    """Bψ, for the modifiers B and ψ (k,)."""
    design, digits = sample.designs["modifiers"], _digits_needed(sample, psi)
    coefficients = design.to_raw() @ psi + 0.0
    terms = "".join(
        f" {'+' if slope > 0 else '-'} {abs(slope):.{digits}g}*{name}"
        for slope, name in zip(coefficients[1:], design.columns[1:], strict=True)
        if slope
    )
    return f"{coefficients[0]:.{digits}g}{terms}"


def _digits_needed(sample: Sample, psi: Floats) -> int:
    """The fewest at which rounding keeps every row's Bψ accurate, and on its own side of 0."""
    design = sample.designs["modifiers"]
    coefficients = design.to_raw() @ psi
    digits = range(FEWEST_DIGITS, EXACT_DIGITS)
    rounding = (
        np.array([[float(f"{c:.{d}g}") for c in coefficients] for d in digits]) - coefficients
    )
    changes = rounding * design.scale  # to ψ
    changes[:, 0] += rounding @ design.center
    largest, flips = sample.total(partial(_rounding_errors, psi, changes))
    score, *errors = np.max(largest, axis=0)
    enough = (np.array(errors) <= ACCURACY * score) & (flips == 0)
    return digits[int(enough.argmax())] if enough.any() else EXACT_DIGITS


def _rounding_errors(psi: Floats, changes: Floats, block: Block) -> tuple[list[Floats], Ints]:
    """The largest size of Bψ and of each change to it; and the decisions that each one reverses."""
    values = np.vstack([psi, changes]) @ block.matrix("modifiers").T
    flips = (np.sign(values[0] + values[1:]) != np.sign(values[0])).sum(axis=1)
    return [np.abs(values).max(axis=1)], flips
