"""The keys of `model: snmm`."""

from collections.abc import Callable
from typing import Any, Literal, Self

from pydantic import model_validator

from pgest.spec.base import BlipSpec, DataNeeds, Positive


class SnmmSpec(BlipSpec):
    recipe = "pgest.models.snmm.recipe:Snmm"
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
    estimand: Literal["overlap", "population"] = "overlap"

    @model_validator(mode="wrap")
    @classmethod
    def _wald_after_a_search(cls, given: Any, validate: Callable[[Any], Self]) -> Self:
        """DRIC would add modifiers by chance far more often than the search does."""
        spec = validate(given)
        if spec.discovers and spec.penalty != "none" and "criterion" not in spec.model_fields_set:
            return spec.model_copy(update={"criterion": "wald"})
        return spec

    def idle_keys(self) -> dict[str, str]:
        idle = super().idle_keys()
        if self.penalty == "none":
            idle |= dict.fromkeys(("tau", "standardize", "folds"), "with penalty: none")
        elif self.criterion != "cv":
            idle["folds"] = "without criterion: cv"
        if self.penalty != "adaptive-lasso":
            idle["adaptive_exponent"] = "without penalty: adaptive-lasso"
        return idle

    def weights_by_row(self) -> str | None:
        """The key that gives each row its own weight, which only independence allows."""
        if self.estimand == "population":
            return "estimand: population"
        return next((key for key in ("censoring", "availability") if getattr(self, key)), None)

    @property
    def needs(self) -> DataNeeds:
        return DataNeeds(counts_steps=self.correlation in ("ar1", "unstructured"))

    @model_validator(mode="after")
    def _correlation_is_valid(self) -> Self:
        if self.occasion_variances and self.correlation != "unstructured":
            raise ValueError("occasion_variances needs correlation: unstructured")
        if (key := self.weights_by_row()) and self.correlation != "independence":
            raise ValueError(
                f"{key} gives each row its own weight, which biases the estimate under "
                f"correlation: {self.correlation}; set correlation: independence"
            )
        return self
