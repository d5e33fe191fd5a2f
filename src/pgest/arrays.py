"""Type names for arrays and JSON documents."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Json = dict[str, Any]
Columns = dict[str, list[Any]]  # a table, by column
