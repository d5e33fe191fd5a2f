"""What may be given at a stage, and a rule that chooses among that.

An option is G amounts D, as in `nuisance/treatments.py`. Its blip is D·c, for a row's slopes c.
"""

from dataclasses import dataclass

import numpy as np

from pgest.arrays import Floats
from pgest.data import Block
from pgest.engine.row_effects import best_doses
from pgest.nuisance.treatments import Amounts
from pgest.terms.design import Design


@dataclass(frozen=True)
class Options:
    """`sign` is 1 if a higher outcome is better, or −1. `span` is the range of the doses."""

    amounts: Amounts
    sign: int
    span: tuple[float, float] | None

    @property
    def fixed(self) -> Floats:
        """(options, G): each arm, or the two ends of the range of doses."""
        if self.span:
            return self.amounts.powers(np.array(self.span) / self.amounts.scale)
        return np.eye(self.amounts.n_arms)[:, 1:]

    def slopes(self, b: Floats, psi: Floats) -> Floats:
        """c (n, G), for the modifiers (n, m) and ψ in the order of the nested equations."""
        m, count = b.shape[1], self.amounts.n_arms - 1
        square = np.tile(psi[m * count :], (len(b), 1))
        return np.hstack([b @ psi[: m * count].reshape(m, count), square])

    def best(self, slopes: Floats) -> Floats:
        """D (n, G). A tie goes to the reference, or to the lowest dose."""
        gains = self.sign * slopes
        if self.span and self.amounts.degree == 2:
            low, high = np.array(self.span) / self.amounts.scale
            return self.amounts.powers(best_doses(gains[:, 0], gains[:, 1], low, high))
        return self.fixed[(gains @ self.fixed.T).argmax(axis=1)]

    def margins(self, b: Floats, psi: Floats) -> list[Floats]:
        """For each `fixed` option, the weights (n, k) on ψ of how far the best one leads it."""
        best = self.best(self.slopes(b, psi))
        return [self.sign * self.amounts.times(b, best - rival) for rival in self.fixed]


@dataclass(frozen=True)
class Rule:
    """The best option under ψ (k,), for the modifiers of a `design`."""

    options: Options
    design: Design
    psi: Floats

    def modifiers(self, block: Block) -> Floats:
        return self.design.encode(block.panel.variables, len(block.steps))

    def slopes(self, block: Block) -> Floats:
        return self.options.slopes(self.modifiers(block), self.psi)

    def __call__(self, block: Block) -> Floats:
        """D (n, G), on a block of one stage."""
        return self.options.best(self.slopes(block))


@dataclass(frozen=True)
class Always:
    """One option (G,) for everyone."""

    option: Floats

    def __call__(self, block: Block) -> Floats:
        return np.tile(self.option, (len(block.steps), 1))
