"""The keys of `model: snmm`."""

from typing import Literal, Self

from pydantic import model_validator

from pgest.spec.base import PenalizedSpec, Positive


class SnmmSpec(PenalizedSpec):
    model: Literal["snmm"] = "snmm"
    family: Literal["gaussian"] = "gaussian"
    correlation: Literal["independence", "exchangeable", "ar1", "unstructured"] = "independence"
    occasion_variances: bool = False
    compare_correlations: bool = False
    weighting: Literal["full", "sequential"] = "full"
    penalty: Literal["scad", "mcp", "lasso", "adaptive-lasso", "none"] = "scad"
    adaptive_exponent: Positive = 1.0
    criterion: Literal["dric", "wald", "cv"] = "dric"
    tau: Literal["log-log", "log-n"] = "log-log"

    def counts_steps(self) -> bool:
        return self.correlation in ("ar1", "unstructured")

    @model_validator(mode="after")
    def _correlation_is_valid(self) -> Self:
        if self.occasion_variances and self.correlation != "unstructured":
            raise ValueError("occasion_variances needs correlation: unstructured")
        for key in ("censoring", "availability"):
            if getattr(self, key) and self.correlation != "independence":
                raise ValueError(
                    f"{key} gives each row its own weight, which biases the estimate under "
                    f"correlation: {self.correlation}; set correlation: independence"
                )
        return self
