"""Working correlations, each expressed through a few cross-product matrices."""

from pgest.numerics.correlation.ar1 import Autoregressive
from pgest.numerics.correlation.base import Correlation
from pgest.numerics.correlation.exchangeable import Exchangeable
from pgest.numerics.correlation.unstructured import Unstructured

CORRELATIONS: dict[str, type[Correlation]] = {
    "independence": Correlation,
    "exchangeable": Exchangeable,
    "ar1": Autoregressive,
    "unstructured": Unstructured,
}
