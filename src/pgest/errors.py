"""The errors that a user can cause. Any other exception is a bug in pgest."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from importlib import import_module
from typing import Any


class PgestError(Exception):
    """The base of pgest's errors. Its text is its `cause` and its `remedy`, each a full sentence.

    `exit_status` is that with which a command ends on it.
    """

    exit_status = 1

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(cause, remedy)
        self.cause = cause
        self.remedy = remedy

    def __str__(self) -> str:
        return f"{self.cause} {self.remedy}"


class InputError(PgestError, ValueError):
    """Bad usage, a bad spec or bad data. It is also a `ValueError`. A command ends with status 2.

    >>> import pgest
    >>> spec = {"treatment": "treat", "outcome": "re78", "covariates": ["edu"]}
    >>> try:
    ...     pgest.fit(spec, "examples/lalonde.csv")
    ... except pgest.InputError as error:
    ...     print(error.cause)
    lalonde.csv has no column 'edu', which covariates names. Did you mean 'educ'?
    """

    exit_status = 2


class EstimationError(PgestError):
    """The model cannot be estimated from these data. A command ends with status 3.

    The input is valid, but an arm may be empty, or the equations may have no solution.
    """

    exit_status = 3


class PgestWarning(UserWarning):
    """A caveat about a result. Its text and its `code` are also stored with that result.

    A release may reword the text, and keeps the `code`. Silence them all with
    `warnings.simplefilter("ignore", pgest.PgestWarning)`.
    """

    code = ""


def some(items: Sequence[object], most: int = 5) -> str:
    """List the first few items for a message: 'a, b, c and 4 more'."""
    shown = ", ".join(str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def suggest(word: str, known: Iterable[str]) -> str:
    """' Did you mean ...?' for the nearest known word, or nothing."""
    nearest = get_close_matches(word, list(known), n=1)
    return f" Did you mean '{nearest[0]}'?" if nearest else ""


def require_extra(module: str, extra: str, purpose: str) -> Any:
    """Import a module that only an extra of the package installs."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs {module}, which is not installed.",
            f'In the folder of pgest, run: pip install ".[{extra}]"',
        ) from None
