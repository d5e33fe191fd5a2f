"""Penalized G-estimation: for whom does a treatment work differently, and how sure can you be?"""

from typing import TYPE_CHECKING, Any

from pgest.errors import EstimationError, InputError, PgestError, PgestWarning

if TYPE_CHECKING:
    from pgest.api import Fit, fit, load

__version__ = "0.2.0"
__all__ = ["EstimationError", "Fit", "InputError", "PgestError", "PgestWarning", "fit", "load"]


def __getattr__(name: str) -> Any:
    # The API brings numpy and pyarrow, which `pgest --help` should not wait for.
    if name in __all__:
        from pgest import api

        return getattr(api, name)
    raise AttributeError(f"module 'pgest' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
