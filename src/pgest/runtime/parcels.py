"""Functions, items and outcomes, packed to travel to another process."""

import pickle
import traceback
from collections.abc import Callable
from typing import Any

from pgest.errors import PgestError

Parcel = tuple[bytes, list[Any]]
"""A pickle, and the memory of its arrays, which is kept apart so that it is not copied."""

Outcome = tuple[Any, Exception | None]


def pack(value: object) -> Parcel:
    import cloudpickle

    arrays: list[Any] = []
    return cloudpickle.dumps(value, protocol=5, buffer_callback=arrays.append), arrays


def unpack(parcel: Parcel) -> Any:
    return pickle.loads(parcel[0], buffers=parcel[1])


def attempt(work: Callable[[], object]) -> Outcome:
    """An error comes back as a value, so that it is never taken for a failure of the worker."""
    try:
        return work(), None
    except Exception as error:
        if not isinstance(error, PgestError):  # a traceback does not survive pickling
            error.add_note(f"In the worker: {traceback.format_exc()}")
        return None, error


def result_of(outcome: Outcome) -> Any:
    result, error = outcome
    if error is not None:
        raise error
    return result
