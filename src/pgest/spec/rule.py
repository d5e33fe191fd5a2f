"""The keys of `model: rule`."""

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from pgest.spec.base import BlipSpec
from pgest.spec.sections import Grid, Lambdas, Positive, Probability


class RuleGrid(Grid):
    min_ratio: Probability | None = None  # type: ignore[assignment]


class RuleSpec(BlipSpec):
    recipe = "pgest.models.rule.recipe:Rule"
    model: Literal["rule"] = "rule"
    correlation: Literal["independence"] = "independence"
    estimand: Literal["overlap", "population"] = "overlap"
    exposure: str | None = None
    exposure_weights: Literal["auto", "time", "equal"] = "auto"
    penalty: Literal["adaptive-lasso", "lasso", "scad", "mcp", "none"] = "adaptive-lasso"
    lambda_: Literal["auto"] | RuleGrid | Lambdas = Field(default="auto", alias="lambda")
    adaptive_exponent: float = Field(default=2.0, gt=0, le=5)
    initial: Literal["glm", "a-learning", "ridge"] = "glm"
    count_weights: Literal["auto", "bounded", "printed"] = "auto"
    iterate: bool = False
    criterion: Literal["dric", "cv"] = "dric"
    dispersion: Literal["auto"] | Positive = "auto"

    @property
    def bounds_weights(self) -> bool:
        """By default selection has the bounded weights, and an unpenalized fit is the paper's."""
        if self.count_weights == "auto":
            return self.family == "poisson" and self.penalty != "none" and self.lambda_ != (0,)
        return self.family == "poisson" and self.count_weights == "bounded"

    @property
    def models_treatment_without_event(self) -> bool:
        """Whether the propensity is P(A = 1 | Y = 0), through which an odds ratio is robust."""
        return self.family == "binomial" and self.estimand == "overlap"

    def implied_keys(self) -> dict[str, Any]:
        if self.family != "poisson":
            return {}
        return {"count_weights": "bounded" if self.bounds_weights else "printed"}

    def idle_keys(self) -> dict[str, str]:
        idle = super().idle_keys()
        if self.penalty == "none":
            idle |= dict.fromkeys(("iterate", "standardize"), "with penalty: none")
        if self.family == "gaussian":
            idle["iterate"] = "with family: gaussian, whose weights do not change"
        if self.family != "poisson":
            idle["count_weights"] = "without family: poisson"
        if not self.exposure:
            idle["exposure_weights"] = "without exposure"
        if self.penalty != "adaptive-lasso":
            idle["adaptive_exponent"] = "without penalty: adaptive-lasso"
        return idle

    def number_columns(self) -> dict[str, str]:
        return super().number_columns() | ({"exposure": self.exposure} if self.exposure else {})

    def grid_of(self, count: int) -> RuleGrid:
        return RuleGrid(n=count, min_ratio=self.min_ratio())

    def min_ratio(self) -> float:
        """A coefficient b enters an adaptive path at λ ∝ b^(1 + exponent), so that goes deeper."""
        if isinstance(self.lambda_, RuleGrid) and self.lambda_.min_ratio:
            return self.lambda_.min_ratio
        adaptive = self.penalty == "adaptive-lasso"
        return float(Grid().min_ratio ** (1 + adaptive * self.adaptive_exponent))

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.exposure and self.family != "poisson":
            raise ValueError("exposure is for counts; set family: poisson, or remove it")
        if self.censoring and self.models_treatment_without_event:
            raise ValueError(
                "a binary rule models treatment among those with no event, which censoring "
                "hides; remove censoring, set estimand: population, or use model: msm"
            )
        if self.penalty == "none" and self.initial == "ridge":
            raise ValueError("initial: ridge only starts a penalized fit; choose a penalty")
        return self
