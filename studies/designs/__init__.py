"""The generators of data. A design is a frozen dataclass of its settings."""

from typing import Protocol

import numpy as np
import pandas as pd


class Design(Protocol):
    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        """One data set, as the analyst would receive it."""
        ...
