"""The rule as a line of text, from which a reader gets the same decisions as from `predict`."""

import numpy as np

from pgest.arrays import Floats
from pgest.terms.design import Design

FEWEST_DIGITS = 4
EXACT_DIGITS = 17
ACCURACY = 1e-3  # of the largest blip


def printed_rule(design: Design, b: Floats, psi: Floats, goal: str) -> str:
    """In the data's units, for the standardized modifiers B (N, k) and their ψ (k,)."""
    coefficients = design.to_raw() @ psi + 0.0
    sign = 1 if goal == "maximize" else -1
    if not coefficients[1:].any():
        return "treat everyone" if sign * coefficients[0] > 0 else "treat no one"
    digits = _digits_needed(design, b, sign * psi)
    terms = "".join(
        f" {'+' if slope > 0 else '-'} {abs(slope):.{digits}g}*{name}"
        for slope, name in zip(coefficients[1:], design.columns[1:], strict=True)
        if slope
    )
    return f"treat if {coefficients[0]:.{digits}g}{terms} {'>' if sign > 0 else '<'} 0"


def _digits_needed(design: Design, b: Floats, psi: Floats) -> int:
    """The fewest at which rounding keeps every row's Bψ accurate, and on its own side of 0."""
    coefficients = design.to_raw() @ psi
    blip = b @ psi
    for digits in range(FEWEST_DIGITS, EXACT_DIGITS):
        rounding = np.array([float(f"{value:.{digits}g}") for value in coefficients]) - coefficients
        error = b @ (rounding * design.scale) + rounding @ design.center
        accurate = np.abs(error).max() <= ACCURACY * np.abs(blip).max()
        if accurate and np.array_equal(blip + error > 0, blip > 0):
            return digits
    return EXACT_DIGITS
