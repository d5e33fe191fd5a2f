"""E-values (VanderWeele and Ding, 2017).

A confounder whose risk ratios are u with the treatment and v with the outcome can multiply a risk
ratio by at most uv/(u + v − 1). The E-value is the u = v at which that is the whole ratio.
"""

import math
import re

import numpy as np

from pgest.arrays import Json
from pgest.engine.record import FitRecord
from pgest.engine.targets import Target

KINDS = re.compile(r"(risk|rate|mean|odds|hazard) ratio")
AS_RISKS = ("risk", "rate", "mean")
LARGEST_LOG = 300.0


def ratio_targets(fit: FitRecord) -> list[Target]:
    """Those that compare two treatments, which a dose's square and a weighted contrast do not."""
    if fit.weighted_contrast:
        return []
    comparisons = [*fit.comparisons, *(one for stage in fit.stages for one in stage.comparisons)]
    squares = {one.square for one in comparisons}
    ratios = [target for target in fit.targets if target.scale == "exp" and target.tested]
    return [t for t in ratios if not set(np.flatnonzero(t.weights).tolist()) <= squares]


def kind_of(name: str, fit: FitRecord) -> str:
    """As the row's name ends, or else as the fit has it. An unknown one gets the least E-value."""
    return str(["odds", *KINDS.findall(f"{fit.spec.ratio} {name}")][-1])


def as_risk_ratio(ratio: float, kind: str, is_rare: bool) -> float:
    """For a common outcome, √OR, or (1 − 0.5^√HR)/(1 − 0.5^√(1/HR)). A rare one needs neither."""
    if is_rare or kind in AS_RISKS:
        return ratio
    root = math.sqrt(ratio)
    if kind == "hazard":
        return math.expm1(-math.log(2) * root) / math.expm1(-math.log(2) / root)
    return root


def e_value(risk_ratio: float) -> float:
    """R + √(R(R − 1)), for R the ratio or its inverse, whichever is 1 or more."""
    above = max(risk_ratio, 1 / risk_ratio)
    return above + math.sqrt(above * (above - 1))


def e_value_columns(row: Json, kind: str, is_rare: bool, is_modifier: bool) -> Json:
    """For a row of an inference table: its estimate's E-value, and that of its limit nearer 1.

    A modifier's row is a ratio of two groups' ratios. A confounder can move those in opposite
    directions, so in each it need only account for the square root.
    """

    def as_risk(ratio: float) -> float:
        if not (0 < ratio < math.inf and abs(math.log(ratio)) < LARGEST_LOG):
            return math.nan
        if not is_modifier:
            return as_risk_ratio(ratio, kind, is_rare)
        # A hazard ratio's conversion is no power, so it does not carry over to their ratio.
        return math.sqrt(as_risk_ratio(ratio, kind.replace("hazard", "odds"), is_rare))

    nearer = row["lower"] if row["estimate"] > 1 else row["upper"]
    if row["lower"] <= 1 <= row["upper"]:
        nearer = 1.0
    risk_ratio = as_risk(row["estimate"])
    return {
        "risk_ratio": risk_ratio,
        "e_value": e_value(risk_ratio),
        "e_value_interval": e_value(as_risk(nearer)),
    }
