"""For a point treatment: the mean under each arm, and their difference and ratios."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from pgest.arrays import Floats
from pgest.data.sample import Block, Sample
from pgest.models.msm.rows import MsmEquations
from pgest.numerics.glm import FAMILIES, logit


class Derived(NamedTuple):
    """A quantity on the scale of its interval, and its derivative (p,) in θ."""

    name: str
    value: float
    gradient: Floats
    scale: Literal["identity", "exp", "expit"]
    tested: bool


LINKS: dict[str, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    "identity": (lambda m: m, np.ones_like),
    "exp": (np.log, lambda m: 1 / m),
    "expit": (logit, lambda m: 1 / (m * (1 - m))),
}
"""By scale, the link and its derivative."""


def arm_means(
    sample: Sample, equations: MsmEquations, theta: Floats, binary: bool
) -> list[Derived]:
    """Means are over the analysed subjects' baseline terms, which are taken as fixed."""
    total, sums, slopes = sample.total(partial(_sums, equations, theta))
    means, slopes, family = sums / total, slopes / total, equations.family

    def on(name: str, scale: Any, signs: tuple[int, int], tested: bool = True) -> Derived:
        link, derivative = LINKS[scale]
        return Derived(name, signs @ link(means), signs * derivative(means) @ slopes, scale, tested)

    own = {"gaussian": "identity", "poisson": "exp", "binomial": "expit"}[family]
    found = [on(f"mean[{arm}]", own, (1 - j, j), False) for j, arm in enumerate(sample.arms)]
    if family != "gaussian":
        found.append(on("difference", "identity", (-1, 1)))
    if family == "poisson":
        found.append(on("rate ratio", "exp", (-1, 1)))
    elif binary and ((means > 0) & (means < 1)).all():
        found.append(on("risk ratio", "exp", (-1, 1)))
        found.append(on("odds ratio", "expit", (-1, 1))._replace(scale="exp"))
    return found


def _sums(equations: MsmEquations, theta: Floats, block: Block) -> tuple[float, Floats, Floats]:
    family, w = FAMILIES[equations.family], block.weights
    designs = [equations.design(block, np.full(len(w), dose)) for dose in (0.0, 1.0)]
    means = [family.mean(x @ theta) for x in designs]
    slopes = [(w * family.variance(mean)) @ x for mean, x in zip(means, designs, strict=True)]
    return w.sum(), np.array(means) @ w, np.array(slopes)
