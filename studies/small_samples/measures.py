"""What a cell counts in each fit, and the bounds on how often that may happen."""

import math
from dataclasses import dataclass
from typing import Protocol

from studies.reading import Reading, Row, as_number

LEVEL = 0.05


@dataclass(frozen=True)
class Target:
    """A rate with neither bound is only reported."""

    rate: str
    least: float | None = None
    most: float | None = None

    def is_met(self, rate: float) -> bool:
        high_enough = self.least is None or rate >= self.least
        return high_enough and (self.most is None or rate <= self.most)

    def __str__(self) -> str:
        bounds = {"at least": self.least, "at most": self.most}
        said = [f"{words} {bound:.0%}" for words, bound in bounds.items() if bound is not None]
        return " and ".join(said) or "none"


# Each bound is about three Monte Carlo errors of 1,000 replicates from the nominal rate.
SIZE = Target("size", most=0.07)
COVERAGE = Target("coverage", least=0.93)
ONE_SIDED_SIZE = Target("lower bound above 0", most=0.04)  # nominally 2.5%
POWER = Target("power")
SELECTION = Target("selected")


class Measure(Protocol):
    def read(self, reading: Reading) -> Row: ...

    def is_given(self, row: Row) -> bool:
        """Whether the output has the p-value or the interval. If not, nothing is counted."""
        ...

    def counts(self, row: Row) -> bool: ...


class Rejection:
    """A test rejects. A missing p-value does not."""

    def is_given(self, row: Row) -> bool:
        return math.isfinite(row.p_value)

    def counts(self, row: Row) -> bool:
        return row.p_value < LEVEL


@dataclass(frozen=True)
class TermRejects(Rejection):
    term: str

    def read(self, reading: Reading) -> Row:
        return reading.row(self.term)


class JointTestRejects(Rejection):
    def read(self, reading: Reading) -> Row:
        test = reading.fit.infer("onestep-full").attrs["joint_test"]
        return Row(p_value=as_number(test["p_value"])) if test else Row()


@dataclass(frozen=True)
class Covers:
    """A row's interval holds the truth. A missing interval does not."""

    name: str
    truth: float

    def read(self, reading: Reading) -> Row:
        return reading.row(self.name)

    def is_given(self, row: Row) -> bool:
        return row.has_interval

    def counts(self, row: Row) -> bool:
        return row.covers(self.truth)


@dataclass(frozen=True)
class SelectsExactly:
    """The row's estimate is 1 if the fit selects these modifiers and no other, and 0 if not."""

    modifiers: tuple[str, ...]

    def read(self, reading: Reading) -> Row:
        return Row(float(tuple(reading.fit.selected) == self.modifiers))

    def is_given(self, row: Row) -> bool:
        return math.isfinite(row.estimate)

    def counts(self, row: Row) -> bool:
        return row.estimate == 1


class BestArmLooksBetter:
    """For a patient like the first subject, `predict` puts the best arm's lower bound above 0."""

    def read(self, reading: Reading) -> Row:
        predicted = reading.fit.predict(reading.data.head(1)).iloc[0]
        return Row(*(as_number(predicted[key]) for key in ("effect", "lower", "upper")))

    def is_given(self, row: Row) -> bool:
        return row.has_interval

    def counts(self, row: Row) -> bool:
        return row.lower > 0
