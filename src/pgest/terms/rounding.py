"""Round numbers to store in place of an extreme or a quantile, which is some subject's own value.

Each is a multiple of a unit of 1, 2 or 5 times a power of ten. The unit follows a distance between
values, and not their size, so it suits a year as well as a dose.
"""

from collections.abc import Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Decimal

import numpy as np

from pgest.arrays import Floats

DOWN, NEAREST, UP = ROUND_FLOOR, ROUND_HALF_EVEN, ROUND_CEILING
UNITS_IN_GAP = 4  # at the least, so that a value moves by at most an eighth of a gap
UNITS_IN_SIZE = 10
UNIT_RATIO = 2.5  # the most by which a unit exceeds the one before


def rounded(value: float, width: float, way: str = NEAREST) -> float:
    """To a multiple of the largest unit within `width`. With no width, it stays as it is."""
    if not 0 < width < np.inf:
        return float(value)
    # In decimals 0.3 is a multiple of 0.1, and a width of 0.19999999999999998 is 0.2.
    limit = Decimal(f"{width:.9g}")
    units = (Decimal(digit).scaleb(limit.adjusted()) for digit in (5, 2, 1))
    unit = next(unit for unit in units if unit <= limit)
    return float((Decimal(repr(float(value))) / unit).to_integral_value(way) * unit) + 0.0


def roughly(value: float, way: str) -> float:
    """To within a tenth, for a size such as a weight or a duration."""
    return rounded(value, abs(value) / UNITS_IN_SIZE, way)


def rough_probability(value: float, way: str) -> float:
    """To within a tenth of its distance from 0 or 1, which is what matters of it."""
    return rounded(value, min(value, 1 - value) / UNITS_IN_SIZE, way)


def rounded_apart(values: Sequence[float]) -> list[float]:
    """Distinct rising values, each rounded as coarsely as its nearer neighbour allows.

    They stay distinct however skewed they are. If all are positive they stay so, for a logarithm.
    """
    gaps = np.diff([-np.inf, *values, np.inf])
    widths = np.minimum(gaps[:-1], gaps[1:]) / UNITS_IN_GAP
    if len(values) > 1 and values[0] > 0:
        widths = np.minimum(widths, values)
    return [rounded(value, width) for value, width in zip(values, widths.tolist(), strict=True)]


def rounded_range(x: Floats) -> tuple[float, float]:
    """Bounds on values that are not all the same.

    Each end's unit is at least a quarter of the way to its quartile. It is also at least twice the
    way to the next value, so that neither an outlier nor a whole number can be read off.
    """
    low, first, third, high = np.quantile(x, [0, 0.25, 0.75, 1]).tolist()
    below = max((first - low) / UNITS_IN_GAP, 2 * (x[x > low].min() - low))
    above = max((high - third) / UNITS_IN_GAP, 2 * (high - x[x < high].max()))
    return rounded(low, UNIT_RATIO * below, DOWN), rounded(high, UNIT_RATIO * above, UP)
