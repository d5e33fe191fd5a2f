"""What a user reads off a fit: one row's interval, and the warnings."""

import math
import re
from typing import Any, NamedTuple

import pandas as pd

import pgest

COUNT_OF_DROPPED_ROWS = re.compile(r"Of [\d,]+ rows, these were dropped")


class Row(NamedTuple):
    """NaN stands for whatever the output does not give."""

    estimate: float = math.nan
    lower: float = math.nan
    upper: float = math.nan
    p_value: float = math.nan

    @property
    def has_interval(self) -> bool:
        return math.isfinite(self.lower) and math.isfinite(self.upper)

    def covers(self, truth: float) -> bool:
        return self.has_interval and self.lower <= truth <= self.upper


class Reading:
    """A fit of `data`, with the inference that a user sees first: a one-step method, if any."""

    def __init__(self, fit: pgest.Fit, data: pd.DataFrame) -> None:
        self.fit, self.data = fit, data
        tables = fit.inference
        table = tables[next((name for name in tables if name.startswith("onestep")), "sandwich")]
        stored, table.attrs = table.attrs, {}  # pandas would copy them for every column
        self._records = [*stored["summaries"], *table.to_dict("records")]
        self._warnings = [*fit.warnings, *stored["warnings"]]

    def row(self, name: str) -> Row:
        """A term, a summary such as 'Average effect', or a rule's value such as 'treat all'."""
        for record in self._records:
            if record["term"] == name:
                return Row(*(as_number(record[key]) for key in Row._fields))
        values = self.fit.summary.get("value") or {"policy": []}
        if name in values["policy"]:
            at = values["policy"].index(name)
            return Row(*(as_number(values[key][at]) for key in ("value", "lower", "upper")))
        return Row()

    def statistical_warnings(self) -> tuple[str, ...]:
        return tuple(text for text in self._warnings if not COUNT_OF_DROPPED_ROWS.match(text))


def as_number(value: Any) -> float:
    return math.nan if value is None else float(value)
