"""The names of the inference methods. Help and completion read them, so this imports little."""

from typing import Literal, get_args

Method = Literal[
    "sandwich",
    "upos",
    "onestep-full",
    "onestep-lasso",
    "onestep-dantzig",
    "simultaneous",
    "bootstrap",
    "split",
]
METHODS: tuple[str, ...] = get_args(Method)
